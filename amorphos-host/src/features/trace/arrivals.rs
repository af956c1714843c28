//! Notes the sends that come in, for [`Host::trace`](crate::Host::trace). Only the latest are kept, and noting
//! never holds up an answer: what cannot be written is dropped. A peer can have requests refused as
//! fast as it sends them, so only a sample of failures is noted.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{HostName, Payload, Request};
use amorphos_store::{Error, Store, Value, sql};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::base::clock;
use crate::features::durable::Quota;
use crate::features::outbox::tries;
use crate::rpc::Setup;
use crate::storage::Storage;

const KEPT: i64 = 100_000;
const MOST_UNWRITTEN: usize = 8192;
const PRUNE_EVERY: usize = 2000;
/// The least time between two writes, so that a busy host writes many to a commit.
const GATHERING: Duration = Duration::from_millis(100);
/// The most failures that are noted in a minute, for one peer and for all.
const FAILURES_PER_PEER: usize = 100;
const FAILURES_TOTAL: usize = 1000;

/// How many failures have been noted in the current minute.
#[derive(Default)]
struct Sample {
    ends: Option<Instant>,
    by_peer: HashMap<HostName, usize>,
    total: usize,
}

impl Sample {
    fn takes(&mut self, peer: &HostName, now: Instant) -> bool {
        if self.ends.is_none_or(|ends| ends <= now) {
            *self = Self::default();
            self.ends = Some(now + Duration::from_secs(60));
        }
        let has_room =
            self.total < FAILURES_TOTAL && self.by_peer.get(peer) < Some(&FAILURES_PER_PEER);
        if has_room {
            *self.by_peer.entry(peer.clone()).or_default() += 1;
            self.total += 1;
        }
        has_room
    }
}

pub(super) struct Arrivals {
    storage: Arc<Storage>,
    quota: Arc<Quota>,
    failures: Mutex<Sample>,
    unwritten: Mutex<Vec<Vec<Value>>>,
    wake: Notify,
    /// How many more may be written before the oldest are deleted. Held while writing.
    room: tokio::sync::Mutex<usize>,
}

impl Arrivals {
    pub(super) fn new(setup: &Setup<'_>) -> Self {
        let (failures, unwritten, wake, room) = Default::default();
        Self {
            storage: setup.storage(),
            quota: Arc::clone(setup.part()),
            failures,
            unwritten,
            wake,
            room,
        }
    }

    pub(super) fn note(&self, request: &Request, link: Option<&str>, answer: &Payload) {
        let (peer, failure) = (request.sender().host(), answer.failure());
        if self.storage.opened().is_none()
            || self.quota.reached_by(peer).is_some()
            || (failure.is_some() && !self.failures.lock().takes(peer, Instant::now()))
        {
            return;
        }
        let address = tries::field(&request.to().to_string());
        let row = vec![
            tries::field(request.id()).into(),
            peer.as_str().into(),
            address.as_str().into(),
            clock::millis().into(),
            link.into(),
            tries::field(failure.as_ref().map_or(tries::OK, |failure| failure.code())).into(),
        ];
        let mut unwritten = self.unwritten.lock();
        if unwritten.len() < MOST_UNWRITTEN {
            unwritten.push(row);
            self.quota.add_row(request, &address);
            self.wake.notify_one();
        }
    }

    /// Writes what is noted, for as long as it runs.
    pub(super) async fn keep_writing(self: Arc<Self>) {
        loop {
            self.wake.notified().await;
            self.write_noted().await;
            tokio::time::sleep(GATHERING).await;
        }
    }

    /// Ends when all that was noted before has been written or dropped.
    pub(super) async fn write_noted(&self) {
        let mut room = self.room.lock().await;
        let rows = std::mem::take(&mut *self.unwritten.lock());
        let Some(store) = self.storage.opened().filter(|_| !rows.is_empty()) else {
            return;
        };
        let left = room.checked_sub(rows.len());
        match write(store, rows, left.is_none()).await {
            Ok(()) => *room = left.unwrap_or(PRUNE_EVERY),
            Err(error) => tracing::debug!(%error, "cannot note arrivals"),
        }
    }
}

async fn write(store: &Store, rows: Vec<Vec<Value>>, prune: bool) -> Result<(), Error> {
    const COLUMNS: &[&str] = &["id", "sender", "address", "answered_at", "link", "code"];
    store.check_room(0)?;
    let mut transaction = store.begin().await?;
    transaction
        .insert("amorphos_arrivals", COLUMNS, rows)
        .await?;
    if prune {
        // Rows that another replica is deleting are left to it.
        let delete = sql(
            "DELETE FROM amorphos_arrivals WHERE seq = ANY(ARRAY(SELECT seq FROM amorphos_arrivals \
            WHERE seq <= (SELECT seq FROM amorphos_arrivals ORDER BY seq DESC LIMIT 1) - $1 \
            ORDER BY seq LIMIT 20000 FOR UPDATE SKIP LOCKED))",
        );
        transaction.execute(delete.bind(KEPT)).await?;
    }
    transaction.commit().await
}
