//! `amorphos demo`: three real hosts in one process. Each group of steps has a file.

mod bridges;
mod counter;
mod delivery;
mod federation;
mod feeds;
mod files;
mod hosts;
mod native;
mod raw_link;
mod streams;
mod suggestions;
mod trust;

use crate::outcome::Outcome;
use crate::output::say;
use crate::signals::Signals;
use hosts::Hosts;

#[derive(clap::Args)]
pub(crate) struct Demo {
    /// Leave the hosts running, and print what to try
    #[arg(long)]
    keep: bool,
}

impl Demo {
    pub(crate) async fn run(self) -> Outcome {
        let mut signals = Signals::new()?;
        let mut hosts = Hosts::start_all().await?;
        let outcome = tokio::select! {
            outcome = show(&mut hosts) => outcome,
            () = signals.stop() => Err("the demo was interrupted".into()),
        };
        if outcome.is_ok() && self.keep {
            suggestions::print(&hosts)?;
            signals.stop().await;
        } else if outcome.is_ok() {
            say!("To try these hosts yourself, run the demo with --keep.")?;
        }
        hosts.stop_all().await;
        outcome
    }
}

async fn show(hosts: &mut Hosts) -> Outcome {
    federation::show(hosts).await?;
    trust::show(hosts).await?;
    streams::show(hosts).await?;
    delivery::show(hosts).await?;
    feeds::show(hosts).await?;
    files::show(hosts).await?;
    bridges::show(hosts).await?;
    Ok(say!("\nAll {} checks passed.", hosts.checks())?)
}
