//! `amorphos check` and `amorphos reload`. Both refuse what `serve` would, by running its own code.

use tracing::level_filters::LevelFilter;

use super::arguments::ConfigFile;
use crate::admin::Client;
use crate::config::Changes;
use crate::daemon::{self, logging};
use crate::outcome::Outcome;
use crate::output::{printable, say};

pub(super) async fn check(file: &ConfigFile) -> Outcome {
    let settings = file.load()?;
    // Shows what a start would warn of, such as a `command` that is not there.
    let _log = logging::start(LevelFilter::WARN, false, None);
    daemon::check(&settings).await?;
    Ok(say!(
        "found no mistake in the configuration of {}",
        settings.name
    )?)
}

pub(super) async fn reload(file: &ConfigFile) -> Outcome {
    let mut settings = file.load()?;
    // The admin port may be among the changes, so the one that the host has written down goes first.
    let configured = Client::new(&settings);
    settings.admin.set_port(0);
    let client = Client::new(&settings).or(configured)?;
    let changes: Changes = client.post("/v1/reload", &()).await?;
    for name in &changes.changed {
        say!("changed: {}", printable(name))?;
    }
    if changes.changed.is_empty() {
        say!("nothing has changed in the running host")?;
    }
    for name in &changes.needs_restart {
        say!("needs a restart: {}", printable(name))?;
    }
    Ok(())
}
