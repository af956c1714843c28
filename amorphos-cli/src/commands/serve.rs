//! `amorphos serve`

use std::io;

use super::ConfigFile;
use crate::Outcome;
use crate::daemon::{Daemon, logging};

pub(super) async fn run(file: &ConfigFile) -> Outcome {
    let mut signals = Signals::new()?;
    let settings = file.load()?;
    logging::start(settings.log_level, settings.log_json);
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
    let daemon = tokio::select! {
        started = Daemon::start(&settings) => started?,
        () = signals.stop() => return Ok(()),
    };
    tracing::info!(
        name = %settings.name,
        listen = %daemon.host.local_addr().unwrap_or(settings.listen),
        admin = %format_args!("http://{}", daemon.admin.address()),
        "serving"
    );
    while let Signal::Reload = signals.next().await {
        match file.load() {
            Ok(settings) => {
                daemon.set_lists(&settings);
                tracing::info!("reloaded the allow and deny lists; other changes need a restart");
            }
            Err(error) => tracing::error!(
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
    Ok(())
}

enum Signal {
    Stop,
    #[cfg_attr(not(unix), allow(dead_code))]
    Reload,
}

/// Signals are caught from the moment that this is made.
pub(crate) struct Signals {
    #[cfg(unix)]
    streams: [tokio::signal::unix::Signal; 3],
}

impl Signals {
    #[cfg(unix)]
    pub(crate) fn new() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind as Kind, signal};
        let streams = [
            signal(Kind::terminate())?,
            signal(Kind::interrupt())?,
            signal(Kind::hangup())?,
        ];
        Ok(Self { streams })
    }

    #[cfg(unix)]
    async fn next(&mut self) -> Signal {
        let [terminate, interrupt, hangup] = &mut self.streams;
        tokio::select! {
            _ = terminate.recv() => Signal::Stop,
            _ = interrupt.recv() => Signal::Stop,
            _ = hangup.recv() => Signal::Reload,
        }
    }

    #[cfg(not(unix))]
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {})
    }

    #[cfg(not(unix))]
    async fn next(&mut self) -> Signal {
        _ = tokio::signal::ctrl_c().await;
        Signal::Stop
    }

    /// Waits for SIGTERM or Ctrl-C.
    pub(crate) async fn stop(&mut self) {
        while let Signal::Reload = self.next().await {}
    }
}
