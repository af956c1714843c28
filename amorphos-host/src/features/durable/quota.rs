//! The limits `stored-bytes-per-peer` and `stored-bytes-total`. A request is checked against figures
//! in memory: the last count of the database, by [`tally`], plus what this replica has stored since.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{Failure, HostName, Request};
use amorphos_store::Transaction;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::tally::{self, Count};
use crate::rpc::{Engine, Host};
use crate::storage::Storage;

const WARN_EVERY: Duration = Duration::from_secs(60);
const LONGEST_REST: Duration = Duration::from_secs(60);

pub(crate) struct Quota {
    engine: Arc<Engine>,
    storage: Arc<Storage>,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    count: Count,
    /// What has been added since the latest count began, and so may be missing from it.
    recent: HashMap<HostName, i64>,
    warned_at: Option<Instant>,
}

impl Host {
    /// The bytes that other hosts make this one keep on disk, in stored answers and trace notes,
    /// largest first. [`Limits::stored_bytes_per_peer`](crate::Limits::stored_bytes_per_peer) bounds them.
    ///
    /// This reads nothing from the database. What is pruned, or stored by another replica, shows
    /// within about a minute.
    pub fn stored_bytes(&self) -> Vec<(HostName, u64)> {
        let by_peer = self.quota().held.lock().count.by_peer.clone();
        let holding = by_peer.into_iter().filter(|(_, bytes)| *bytes > 0);
        let mut list = Vec::from_iter(holding.map(|(peer, bytes)| (peer, bytes.unsigned_abs())));
        list.sort_by(|a, b| (b.1, &a.0).cmp(&(a.1, &b.0)));
        list
    }

    pub(super) fn quota(&self) -> &Arc<Quota> {
        self.part()
    }
}

impl Quota {
    /// Makes the first count, so that a restart opens no gap, and goes on counting in a task.
    pub(super) async fn start(engine: Arc<Engine>, storage: Arc<Storage>) -> Arc<Self> {
        let quota = Arc::new(Self {
            engine,
            storage,
            held: Mutex::default(),
        });
        let (counter, mut has_tables) = (quota.clone(), false);
        let mut rest = quota.recount(&mut has_tables).await;
        quota.engine.tasks.spawn(async move {
            loop {
                tokio::time::sleep(rest).await;
                rest = counter.recount(&mut has_tables).await;
            }
        });
        quota
    }

    /// Counts, and says how long to rest: so long that counting takes little of the database's time.
    async fn recount(&self, has_tables: &mut bool) -> Duration {
        let began = Instant::now();
        let count = async {
            let Some(store) = self.storage.opened() else {
                return Ok(());
            };
            if !*has_tables {
                store.migrate(&tally::SCHEMA).await?;
                *has_tables = true;
            }
            let caught_up = tally::catch_up(store, &self.storage).await;
            self.held.lock().recent.clear();
            let mut count = tally::count(store, &self.storage, &self.engine).await?;
            let mut held = self.held.lock();
            for (peer, bytes) in &held.recent {
                count.add(peer, *bytes);
            }
            held.count = count;
            caught_up
        };
        // An outage is reported elsewhere, and the last count stands meanwhile.
        if let Some(error) = count.await.err().filter(|error| !error.is_transient()) {
            tracing::warn!(%error, "cannot count what is stored for peers");
        }
        LONGEST_REST.min(self.storage.poll_interval() + 50 * began.elapsed())
    }

    /// The limit that `peer` has reached, if any.
    pub(crate) fn reached_by(&self, peer: &HostName) -> Option<(&'static str, u64)> {
        let limits = &self.engine.limits;
        let (per_peer, for_all) = (limits.stored_bytes_per_peer, limits.stored_bytes_total);
        let count = &self.held.lock().count;
        let own = count.by_peer.get(peer).copied().unwrap_or(0);
        let [own, total] = [own, count.total].map(|bytes| bytes.max(0).unsigned_abs());
        // The last quarter of the total is kept for peers that hold little.
        let holds_little = own <= per_peer.min(for_all) / 64;
        let kept = if holds_little { 0 } else { for_all / 4 };
        if own >= per_peer {
            Some(("stored-bytes-per-peer", per_peer))
        } else if total >= for_all - kept && *peer != self.engine.name {
            Some(("stored-bytes-total", for_all))
        } else {
            None
        }
    }

    /// Refuses a request whose sender has reached a limit.
    pub(super) fn check(&self, request: &Request) -> Result<(), Failure> {
        let peer = request.sender().host();
        let Some((limit, bytes)) = self.reached_by(peer) else {
            return Ok(());
        };
        let warned_at = &mut self.held.lock().warned_at;
        if warned_at.is_none_or(|at| at.elapsed() >= WARN_EVERY) {
            *warned_at = Some(Instant::now());
            tracing::warn!(%peer, bytes, "new durable requests are refused at the limit {limit}");
        }
        Err(Failure::overloaded(format!(
            "the limit {limit} of {bytes} is reached"
        )))
    }

    /// Counts a row about `request` that holds `text`.
    pub(crate) fn add_row(&self, request: &Request, text: &str) {
        self.add(request.sender().host(), tally::row_bytes(request, text));
    }

    /// Counts such a row from now on, since many may share one commit, and takes it back unless
    /// `transaction` commits.
    pub(super) fn add_row_in(
        self: &Arc<Self>,
        transaction: &mut Transaction,
        request: &Request,
        text: &str,
    ) {
        self.add_row(request, text);
        let (peer, bytes) = (request.sender().host(), tally::row_bytes(request, text));
        let refund = Refund(Some(self.clone()), peer.clone(), bytes);
        transaction.after_commit(move || refund.cancel());
    }

    fn add(&self, peer: &HostName, bytes: i64) {
        if *peer != self.engine.name {
            let mut held = self.held.lock();
            held.count.add(peer, bytes);
            *held.recent.entry(peer.clone()).or_default() += bytes;
        }
    }
}

/// Takes bytes off a peer's count when it is dropped.
struct Refund(Option<Arc<Quota>>, HostName, i64);

impl Refund {
    fn cancel(mut self) {
        self.0 = None;
    }
}

impl Drop for Refund {
    fn drop(&mut self) {
        if let Some(quota) = &self.0 {
            quota.add(&self.1, -self.2);
        }
    }
}
