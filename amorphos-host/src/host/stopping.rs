//! The order in which a host stops. Requests that it has taken get their answers before links close.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::{join, join_all};
use tokio::time::{Instant, timeout, timeout_at};

use crate::base::{Error, ErrorKind, Phase, Tasks};
use crate::rpc::{Engine, Host, Lifecycle};

const CLOSING_PATIENCE: Duration = Duration::from_millis(1200);

/// In the order of opening.
pub(super) type Lifecycles = Vec<Arc<dyn Lifecycle>>;

async fn until(done: impl Fn() -> bool) {
    while !done() {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// Ends every task, and then closes what was opened, last first.
pub(super) async fn stop(tasks: &Tasks, lifecycles: Lifecycles) {
    let close = async move {
        for lifecycle in lifecycles.iter().rev() {
            lifecycle.close().await;
        }
    };
    tasks.stop(close).await;
}

#[async_trait]
impl Lifecycle for Engine {
    async fn check_ready(&self) -> Result<(), Error> {
        self.replicas.check()
    }

    fn is_busy(&self, _: Duration) -> bool {
        self.peers.totals.running.used() > 0
            || self.peers.all().iter().any(|peer| peer.is_flushing())
    }

    async fn close(&self) {
        self.peers.all().iter().for_each(|peer| peer.stop());
        self.replicas.leave().await;
    }
}

impl Host {
    /// Fails, with the reason, while the host is stopping, its disk is nearly full, or its database
    /// or NATS is down.
    pub async fn check_ready(&self) -> Result<(), Error> {
        if self.engine().tasks.has_reached(Phase::Draining) {
            return Err(Error::new(ErrorKind::Unavailable, "this host is stopping"));
        }
        for lifecycle in self.part::<Lifecycles>() {
            lifecycle.check_ready().await?;
        }
        Ok(())
    }

    /// Stops gracefully. New requests from other hosts get `unavailable`, while running ones finish,
    /// their answers go out and our own calls end, within the limit `shutdown-timeout`. Then links
    /// are closed, which takes about a second at most, and the port and the database are let go.
    pub async fn shutdown(&self) {
        let (Engine { tasks, peers, .. }, lifecycles) =
            (&**self.engine(), self.part::<Lifecycles>());
        tasks.enter(Phase::Draining);
        let started = Instant::now();
        let drained = until(|| !lifecycles.iter().any(|one| one.is_busy(started.elapsed())));
        if timeout_at(started + self.limits().shutdown_timeout, drained)
            .await
            .is_err()
        {
            let running = peers.totals.running.used();
            tracing::warn!(
                running,
                "stopping with work left: the limit shutdown-timeout is reached"
            );
        }
        tasks.enter(Phase::ClosingLinks);
        peers.all().iter().for_each(|peer| peer.review_links());
        let closed = until(|| !peers.all().iter().any(|peer| peer.has_links()));
        let flushed = join_all(lifecycles.iter().map(|one| one.flush()));
        _ = timeout(CLOSING_PATIENCE, join(closed, flushed)).await;
        self.abort().await;
    }

    /// Stops at once, much as a crash would: handlers are cancelled and nothing queued is sent.
    pub async fn abort(&self) {
        stop(&self.engine().tasks, self.part::<Lifecycles>().clone()).await;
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
            () = self.engine().tasks.finished() => {}
        }
        self.shutdown().await;
        Ok(())
    }
}
