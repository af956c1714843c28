//! `amorphos serve`: runs the daemon until a signal stops it. A reload that fails changes nothing.

use tokio::sync::mpsc;

use super::arguments::ConfigFile;
use crate::config::{Changes, Settings};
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
    let (reloads, mut asked) = mpsc::channel(1);
    let mut daemon = tokio::select! {
        started = Daemon::start(&settings, reloads, |builder| builder) => started?,
        () = signals.stop() => return Ok(()),
    };
    ownership.restore();
    tracing::info!(
        name = %settings.name,
        listen = %daemon.host.local_addr().unwrap_or(settings.listen),
        admin = %format_args!("http://{}", daemon.admin.address()),
        "serving"
    );
    loop {
        tokio::select! {
            signal = signals.next() => match signal {
                Signal::Reload => _ = reload(file, &mut daemon).await,
                Signal::Stop => break,
            },
            Some(reply) = asked.recv() => {
                _ = reply.send(reload(file, &mut daemon).await);
            }
        }
    }
    drop(asked);
    tracing::info!("stopping");
    tokio::select! {
        () = daemon.stop() => tracing::info!("stopped"),
        () = signals.stop() => return Err("stopped at once by a second signal".into()),
    }
    exporter.stop().await;
    Ok(())
}

async fn reload(file: &ConfigFile, daemon: &mut Daemon) -> Result<Changes, String> {
    let reloading = async {
        let settings = Settings::load(&file.path)?;
        log_warnings(&settings);
        daemon.reload(&settings).await
    };
    let changes = reloading.await.map_err(|error| {
        let error = error.to_string();
        tracing::error!(target: logging::ALWAYS, error, "keeping the old configuration");
        error
    })?;
    tracing::info!(changed = changes.changed.join("; "), "reloaded");
    if !changes.needs_restart.is_empty() {
        let waiting = changes.needs_restart.join("; ");
        tracing::warn!(target: logging::ALWAYS, waiting, "some changes need a restart");
    }
    Ok(changes)
}

fn log_warnings(settings: &Settings) {
    for warning in &settings.warnings {
        tracing::warn!(target: logging::ALWAYS, "{warning}");
    }
}
