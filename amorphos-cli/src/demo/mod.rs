//! `amorphos demo`: three real hosts in one process. Each group of scenes has a file.

mod delivery;
mod federation;
mod stage;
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
            suggest(&stage)?;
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
    Ok(say!("\nAll {} checks passed.", stage.checks())?)
}

/// A word that a POSIX shell reads as it stands.
fn quoted(word: impl ToString) -> String {
    let word = word.to_string();
    match word
        .chars()
        .all(|c| c.is_alphanumeric() || "/._-".contains(c))
    {
        true => word,
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

fn suggest(stage: &Stage) -> Outcome {
    say!("\nThe hosts are still running:\n")?;
    for name in stage::NAMES {
        let (admin, config) = (stage.daemon(name).admin.address(), stage.config(name));
        say!("  {name}  admin http://{admin}  {}", config.display())?;
    }
    let program = quoted(std::env::current_exe()?.display());
    let config = stage.config(stage::A);
    say!("\nIn another terminal, as a.example:\n")?;
    for command in [
        r#"call b.example status monitor ping '{"hello": "world"}'"#,
        r#"send c.example example repository post-example '{"text": "my own"}'"#,
        "call c.example example repository list-examples",
        "peers",
        "inspect b.example",
    ] {
        say!(
            "  {program} {command} --config {}",
            quoted(config.display())
        )?;
    }
    let token = quoted(
        config
            .with_file_name("data")
            .join(crate::admin::TOKEN_FILE)
            .display(),
    );
    let admin = stage.daemon(stage::A).admin.address();
    say!("  curl -H \"Authorization: Bearer $(cat {token})\" http://{admin}/metrics")?;
    Ok(say!("\nCtrl-C stops the hosts and removes their files.")?)
}
