//! Notes the sends that come in, for [`Host::trace`](crate::Host::trace). Only the latest are kept, and noting
//! never holds up an answer: what cannot be written is dropped.

use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{Payload, Request};
use amorphos_store::{Error, Store, Value, sql};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::base::clock;
use crate::features::outbox::tries;
use crate::storage::Storage;

const KEPT: i64 = 100_000;
const MOST_UNWRITTEN: usize = 8192;
const PRUNE_EVERY: usize = 2000;
/// The least time between two writes, so that a busy host writes many to a commit.
const GATHERING: Duration = Duration::from_millis(100);

pub(super) struct Arrivals {
    storage: Arc<Storage>,
    unwritten: Mutex<Vec<Vec<Value>>>,
    wake: Notify,
    /// How many more may be written before the oldest are deleted. Held while writing.
    room: tokio::sync::Mutex<usize>,
}

impl Arrivals {
    pub(super) fn new(storage: Arc<Storage>) -> Self {
        let (unwritten, wake, room) = Default::default();
        Self {
            storage,
            unwritten,
            wake,
            room,
        }
    }

    pub(super) fn note(&self, request: &Request, link: Option<&str>, answer: &Payload) {
        if self.storage.opened().is_none() {
            return;
        }
        let failure = answer.failure();
        let row = vec![
            tries::field(request.id()).into(),
            request.sender().host().as_str().into(),
            tries::field(&request.to().to_string()).into(),
            clock::millis().into(),
            link.into(),
            tries::field(failure.as_ref().map_or(tries::OK, |failure| failure.code())).into(),
        ];
        let mut unwritten = self.unwritten.lock();
        if unwritten.len() < MOST_UNWRITTEN {
            unwritten.push(row);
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
