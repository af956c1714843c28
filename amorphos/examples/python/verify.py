"""Checks a statement of a host that you name, and prints its payload. See spec/statements.md.

pip install 'pyjwt[crypto]'
python verify.py HOST TYPE STATEMENT
"""

import json
import sys
import time
from urllib.error import HTTPError
from urllib.request import urlopen

import jwt

CLOCK_ALLOWANCE = 300
host, wanted_type, statement = sys.argv[1:]

try:
    info = json.load(urlopen(f"https://{host}/.amorphos", timeout=10))
except HTTPError:
    info = json.load(urlopen(f"https://{host}/.well-known/amorphos", timeout=10))
keys = {
    key["kid"]: key
    for entry in info["service-protocols"]
    if entry["name"] == "amorphos-statements"
    for key in entry["parameters"]["keys"]
}
header = jwt.get_unverified_header(statement)
if header.get("typ") != "amorphos-statement+jwt":
    sys.exit("the token is not a statement")
key = keys.get(header.get("kid"))
if key is None:
    sys.exit(f"{host} does not publish the statement's key")

# PyJWT refuses a statement that has `aud`, unless it is given `audience`.
claims = jwt.decode(
    statement,
    jwt.PyJWK(key).key,
    algorithms=["EdDSA"],
    issuer=host,
    options={"require": ["iat"], "verify_iat": False},
)
if claims.get("type") != wanted_type:
    sys.exit("the statement is of another type")
if claims["iat"] > key.get("retired-at", time.time()) + CLOCK_ALLOWANCE:
    sys.exit("the statement is dated too late")
print(json.dumps(claims["payload"]))
