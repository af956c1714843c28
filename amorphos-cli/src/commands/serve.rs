//! `amorphos serve`: runs the daemon until a signal stops it. A reload that fails changes nothing.

use super::arguments::ConfigFile;
use crate::config::Settings;
use crate::daemon::{Daemon, logging};
use crate::outcome::Outcome;
use crate::ownership::Ownership;
use crate::signals::{Signal, Signals};
use crate::{stderr, telemetry};

pub(super) async fn run(file: &ConfigFile) -> Outcome {
    let mut signals = Signals::new()?;
    stderr::never_wait();
    let settings = Settings::load(&file.path)?;
    let (exporter, spans) = telemetry::start(&settings)?;
    let _log = logging::start(settings.log_level, settings.log_json, spans);
    log_warnings(&settings);
    match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(files) if files < settings.limits.connections as u64 => {
            tracing::warn!(
                files,
                "the open-files limit is below the limit connections; raise it with LimitNOFILE or ulimit -n"
            );
        }
        Ok(_) => {}
        Err(error) => tracing::warn!(%error, "cannot raise the open-files limit"),
    }
    let ownership = Ownership::of(&settings.data_dir);
    let daemon = tokio::select! {
        started = Daemon::start(&settings) => started?,
        () = signals.stop() => return Ok(()),
    };
    ownership.restore();
    tracing::info!(
        name = %settings.name,
        listen = %daemon.host.local_addr().unwrap_or(settings.listen),
        admin = %format_args!("http://{}", daemon.admin.address()),
        "serving"
    );
    while let Signal::Reload = signals.next().await {
        match Settings::load(&file.path) {
            Ok(settings) => {
                log_warnings(&settings);
                daemon.set_lists(&settings);
                tracing::info!("reloaded the allow and deny lists; other changes need a restart");
            }
            Err(error) => tracing::error!(
                target: logging::ALWAYS,
                error = error.to_string(),
                "keeping the old allow and deny lists"
            ),
        }
    }
    tracing::info!("stopping");
    tokio::select! {
        () = daemon.stop() => tracing::info!("stopped"),
        () = signals.stop() => return Err("stopped at once by a second signal".into()),
    }
    exporter.stop().await;
    Ok(())
}

fn log_warnings(settings: &Settings) {
    for warning in &settings.warnings {
        tracing::warn!(target: logging::ALWAYS, "{warning}");
    }
}
