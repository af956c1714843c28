//! `amorphos keys`. Only the running host changes its keys.

use std::time::Duration;

use super::arguments::ConfigFile;
use crate::admin::keys::{Rotated, Rotation};
use crate::duration::{self, DurationText};
use crate::outcome::Outcome;
use crate::output::say;

#[derive(clap::Subcommand)]
pub(crate) enum Keys {
    /// Sign with a new key from now on, and print its id
    ///
    /// A host with `endpoint` or `keep-linked` goes on signing with its old key for the overlap.
    /// If its information is published as a file, publish `amorphos info` again within that time.
    Rotate {
        /// How long the old keys stay published [default: 24h]
        #[arg(long, value_name = "TIME", value_parser = duration::parse)]
        overlap: Option<Duration>,
        /// Withdraw the old keys at once, and end every token that this host has issued
        #[arg(long, conflicts_with = "overlap")]
        leaked: bool,
        #[command(flatten)]
        config: ConfigFile,
    },
}

impl Keys {
    pub(super) async fn run(self) -> Outcome {
        let Self::Rotate {
            overlap,
            leaked,
            config,
        } = self;
        let overlap = leaked
            .then_some(Duration::ZERO)
            .or(overlap)
            .map(DurationText);
        let rotated: Rotated = config
            .client()?
            .post("/v1/keys/rotate", &Rotation { overlap })
            .await?;
        Ok(say!("{}", rotated.kid)?)
    }
}
