//! `amorphos peers`: the running host's view of others, one a line.

use super::arguments::ConfigFile;
use crate::admin::peers;
use crate::outcome::Outcome;
use crate::output::{Listing, or_dash};

#[derive(clap::Args)]
pub(crate) struct Peers {
    /// Print JSON lines
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    config: ConfigFile,
}

impl Peers {
    pub(super) async fn run(self) -> Outcome {
        let found: peers::Peers = self.config.client()?.get("/v1/peers").await?;
        let heading = [
            "host",
            "health",
            "protocol",
            "sent",
            "received",
            "pending",
            "dead",
            "stored-bytes",
            "last-heard",
            "last-error",
        ];
        Listing::new(self.json, heading).print(&found.peers, |peer| {
            [
                peer.host.clone(),
                match peer.refused {
                    0 => peer.health.clone(),
                    count => format!("{}, {count} refused", peer.health),
                },
                or_dash(peer.protocol.as_ref()),
                peer.sent.to_string(),
                peer.received.to_string(),
                or_dash(peer.pending),
                or_dash(peer.dead),
                peer.stored_bytes.to_string(),
                or_dash(peer.last_heard_seconds.map(|ago| format!("{ago:.0}s ago"))),
                or_dash(peer.last_error.as_ref()),
            ]
        })
    }
}
