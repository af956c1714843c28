//! A host's tasks, and the order in which it stops.

use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::Host;

const DRAINING: u8 = 1;
const CLOSING_LINKS: u8 = 2;
const STOPPED: u8 = 3;

/// How long a shutdown waits for answers to letters in flight, which are safe either way.
const LETTERS_PATIENCE: Duration = Duration::from_secs(1);
const CLOSING_PATIENCE: Duration = Duration::from_millis(1200);

pub(crate) struct Lifecycle {
    runtime: Handle,
    tasks: TaskTracker,
    phase: AtomicU8,
    draining: CancellationToken,
    stopped: CancellationToken,
    finished: CancellationToken,
}

impl Lifecycle {
    pub(crate) fn new() -> Self {
        let (tasks, phase, draining, stopped, finished) = Default::default();
        Self {
            runtime: Handle::current(),
            tasks,
            phase,
            draining,
            stopped,
            finished,
        }
    }

    /// Moves on to `phase`, and says whether that is new.
    fn enter(&self, phase: u8) -> bool {
        self.draining.cancel();
        self.phase.fetch_max(phase, Ordering::SeqCst) < phase
    }

    fn has_reached(&self, phase: u8) -> bool {
        self.phase.load(Ordering::SeqCst) >= phase
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.has_reached(DRAINING)
    }

    pub(crate) fn is_closing_links(&self) -> bool {
        self.has_reached(CLOSING_LINKS)
    }

    pub(crate) fn has_stopped(&self) -> bool {
        self.has_reached(STOPPED)
    }

    pub(crate) async fn until_stopped<F: Future>(&self, work: F) -> Option<F::Output> {
        self.stopped.run_until_cancelled(work).await
    }
}

async fn until(done: impl Fn() -> bool) {
    while !done() {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

impl Host {
    /// Runs `task` in the background until it ends or the host stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn_abortable(task);
    }

    pub(crate) fn spawn_abortable(
        &self,
        task: impl Future<Output = ()> + Send + 'static,
    ) -> AbortHandle {
        let Lifecycle {
            runtime,
            tasks,
            stopped,
            ..
        } = &self.0.lifecycle;
        tasks
            .spawn_on(stopped.clone().run_until_cancelled_owned(task), runtime)
            .abort_handle()
    }

    /// Ends when the host begins to stop.
    pub async fn stopping(&self) {
        self.0.lifecycle.draining.cancelled().await;
    }

    /// Stops gracefully. New requests from other hosts get `unavailable`, while running ones finish,
    /// their answers go out and our own calls end, within the limit `shutdown-timeout`. Then links are closed, which
    /// takes about a second at most, and the port and the database are let go.
    pub async fn shutdown(&self) {
        let Self(core) = self;
        core.lifecycle.enter(DRAINING);
        let everyone = || {
            core.peers
                .all()
                .into_iter()
                .chain([core.peers.local.clone()])
        };
        let started = Instant::now();
        let drained = until(|| {
            core.peers.totals.running.used() == 0
                && !everyone().any(|peer| peer.is_flushing())
                && (started.elapsed() >= LETTERS_PATIENCE
                    || !everyone().any(|peer| peer.desk.is_busy()))
        });
        if timeout_at(started + self.limits().shutdown_timeout, drained)
            .await
            .is_err()
        {
            let running = core.peers.totals.running.used();
            tracing::warn!(
                running,
                "stopping with work left: the limit shutdown-timeout is reached"
            );
        }
        core.lifecycle.enter(CLOSING_LINKS);
        everyone().for_each(|peer| peer.review_links());
        _ = timeout(
            CLOSING_PATIENCE,
            until(|| !everyone().any(|peer| peer.has_links())),
        )
        .await;
        self.abort().await;
    }

    /// Stops at once, much as a crash would: handlers are cancelled and nothing queued is sent.
    pub async fn abort(&self) {
        let lifecycle = &self.0.lifecycle;
        if lifecycle.enter(STOPPED) {
            let host = self.clone();
            // In a task of its own, since the caller may be one of those that it cancels.
            lifecycle.runtime.spawn(async move {
                let Self(core) = &host;
                let _finished = core.lifecycle.finished.drop_guard_ref();
                core.lifecycle.stopped.cancel();
                core.lifecycle.tasks.close();
                core.lifecycle.tasks.wait().await;
                core.peers
                    .all()
                    .iter()
                    .chain([&core.peers.local])
                    .for_each(|peer| peer.stop());
                core.replicas.leave().await;
                core.storage.close().await;
            });
        }
        lifecycle.finished.cancelled().await;
    }

    /// Waits for Ctrl-C or SIGTERM, and then [shuts down](Self::shutdown). It also ends if the host
    /// is stopped in another way.
    pub async fn run(&self) -> std::io::Result<()> {
        #[cfg(unix)]
        let mut terminate =
            tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
        #[cfg(unix)]
        let terminate = terminate.recv();
        #[cfg(not(unix))]
        let terminate = std::future::pending::<()>();
        tokio::select! {
            interrupted = tokio::signal::ctrl_c() => interrupted?,
            _ = terminate => {}
            () = self.0.lifecycle.finished.cancelled() => {}
        }
        self.shutdown().await;
        Ok(())
    }
}
