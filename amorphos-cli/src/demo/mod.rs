//! `amorphos demo`: three real hosts in one process. Each group of scenes has a file.

mod bridges;
mod delivery;
mod federation;
mod native;
mod stage;
mod suggestions;
mod tap;
mod trust;

use crate::Outcome;
use crate::commands::serve::Signals;
use crate::output::say;
use stage::Stage;

#[derive(clap::Args)]
pub(crate) struct Demo {
    /// Leave the hosts running, and print what to try
    #[arg(long)]
    keep: bool,
}

impl Demo {
    pub(crate) async fn run(self) -> Outcome {
        let mut signals = Signals::new()?;
        let mut stage = Stage::set().await?;
        let outcome = tokio::select! {
            outcome = play(&mut stage) => outcome,
            () = signals.stop() => Err("the demo was interrupted".into()),
        };
        if outcome.is_ok() && self.keep {
            suggestions::print(&stage)?;
            signals.stop().await;
        } else if outcome.is_ok() {
            say!("To try these hosts yourself, run the demo with --keep.")?;
        }
        stage.strike().await;
        outcome
    }
}

async fn play(stage: &mut Stage) -> Outcome {
    federation::play(stage).await?;
    trust::play(stage).await?;
    delivery::play(stage).await?;
    bridges::play(stage).await?;
    Ok(say!("\nAll {} checks passed.", stage.checks())?)
}
