//! The commands for feeds.

use crate::outcome::Outcome;

#[derive(clap::Subcommand)]
pub(crate) enum Feeds {}

impl Feeds {
    pub(super) async fn run(self) -> Outcome {
        Ok(())
    }
}
