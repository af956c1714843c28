#!/bin/sh
# certbot runs this after it renews any certificate. It gives the host a copy of its own.
# Setting it up is described in docs/deployment.md, under "systemd".
set -eu

# The certificate's folder in /etc/letsencrypt/live.
name=a.example
folder=/etc/amorphos
group=amorphos

[ "$(basename "$RENEWED_LINEAGE")" = "$name" ] || exit 0
install -g "$group" -m 640 "$RENEWED_LINEAGE/privkey.pem" "$folder/key.pem.new"
install -g "$group" -m 640 "$RENEWED_LINEAGE/fullchain.pem" "$folder/cert.pem.new"
mv "$folder/key.pem.new" "$folder/key.pem"
mv "$folder/cert.pem.new" "$folder/cert.pem"
