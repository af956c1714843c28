//! The commands for feeds. Each goes through the running host.

mod follow;
mod follows;
mod publish;

use crate::outcome::Outcome;

#[derive(clap::Subcommand)]
pub(crate) enum Feeds {
    /// Add an event to one of this host's feeds, and print its number
    Publish(publish::Publish),
    /// Delete the payload of an event that this host published
    Erase(publish::Erase),
    /// Print the events of a host's feed, a JSON line each
    Follow(follow::Follow),
    /// See and mend the stored follows
    #[command(subcommand)]
    Follows(follows::Follows),
}

impl Feeds {
    pub(super) async fn run(self) -> Outcome {
        match self {
            Self::Publish(publish) => publish.run().await,
            Self::Erase(erase) => erase.run().await,
            Self::Follow(follow) => follow.run().await,
            Self::Follows(follows) => follows.run().await,
        }
    }
}
