//! The order in which a host stops. Requests that it has taken get their answers before links close.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join;
use tokio::time::{Instant, timeout, timeout_at};

use crate::base::{Error, ErrorKind, Phase, Tasks};
use crate::cluster::Replicas;
use crate::delivery::Arrivals;
use crate::delivery::feeds::Followers;
use crate::delivery::outbox::Senders;
use crate::peer::Peers;
use crate::storage::Storage;

/// How long a shutdown waits for answers to stored messages in flight, which are safe either way.
const OUTBOX_PATIENCE: Duration = Duration::from_secs(1);
const CLOSING_PATIENCE: Duration = Duration::from_millis(1200);

#[derive(Clone)]
pub(super) struct Stopping {
    pub(super) timeout: Duration,
    pub(super) tasks: Tasks,
    pub(super) peers: Arc<Peers>,
    pub(super) senders: Senders,
    pub(super) arrivals: Arc<Arrivals>,
    pub(super) followers: Arc<Followers>,
    pub(super) replicas: Replicas,
    pub(super) storage: Arc<Storage>,
}

async fn until(done: impl Fn() -> bool) {
    while !done() {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

impl Stopping {
    pub(super) async fn check_ready(&self) -> Result<(), Error> {
        if self.tasks.has_reached(Phase::Draining) {
            return Err(Error::new(ErrorKind::Unavailable, "this host is stopping"));
        }
        if let Some(store) = self.storage.opened() {
            store.check_ready().await?;
        }
        self.replicas.check()
    }

    pub(super) async fn shut_down(&self) {
        let Self { tasks, peers, .. } = self;
        tasks.enter(Phase::Draining);
        let started = Instant::now();
        let drained = until(|| {
            peers.totals.running.used() == 0
                && !self.followers.is_busy()
                && !peers.all().iter().any(|peer| peer.is_flushing())
                && (started.elapsed() >= OUTBOX_PATIENCE || !self.senders.is_busy())
        });
        if timeout_at(started + self.timeout, drained).await.is_err() {
            let running = peers.totals.running.used();
            tracing::warn!(
                running,
                "stopping with work left: the limit shutdown-timeout is reached"
            );
        }
        tasks.enter(Phase::ClosingLinks);
        peers.all().iter().for_each(|peer| peer.review_links());
        let closed = until(|| !peers.all().iter().any(|peer| peer.has_links()));
        _ = timeout(CLOSING_PATIENCE, join(closed, self.arrivals.flush())).await;
        self.abort().await;
    }

    pub(super) async fn abort(&self) {
        let Self {
            peers,
            replicas,
            storage,
            ..
        } = self.clone();
        let clean_up = async move {
            peers.all().iter().for_each(|peer| peer.stop());
            replicas.leave().await;
            storage.close().await;
        };
        self.tasks.stop(clean_up).await;
    }
}
