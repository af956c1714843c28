//! The answers that durable actions gave. Copies of one request take turns, and only the first
//! answer to be committed stands.

use std::collections::HashMap;
use std::sync::Arc;

use amorphos_core::{Failure, HostName, Payload, Request};
use amorphos_store::{Store, Transaction, sql};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use crate::base::Tasks;
use crate::rpc::Invocation;
use crate::storage::Storage;

const MOST_PER_QUERY: usize = 256;
/// A handler that has run gets an answer of this size stored even if its sender has reached a limit
/// meanwhile, since it may have done what cannot be undone.
const SMALL_ANSWER: usize = 1024;

type Key = (HostName, String);
type Found = Result<Option<Payload>, Failure>;

/// A question for the task that reads stored answers. The limits on running requests bound these.
struct Lookup(Key, oneshot::Sender<Found>);

pub(super) struct StoredAnswers {
    running: Mutex<HashMap<Key, Arc<tokio::sync::Mutex<()>>>>,
    lookups: mpsc::UnboundedSender<Lookup>,
}

/// The copies of one request that are running here.
pub(super) struct Copies<'a> {
    answers: &'a StoredAnswers,
    key: Key,
    line: Option<Arc<tokio::sync::Mutex<()>>>,
}

impl Drop for Copies<'_> {
    fn drop(&mut self) {
        let mut running = self.answers.running.lock();
        self.line = None;
        if running
            .get(&self.key)
            .is_some_and(|line| Arc::strong_count(line) == 1)
        {
            running.remove(&self.key);
        }
    }
}

impl StoredAnswers {
    pub(super) fn start(storage: Arc<Storage>, tasks: &Tasks) -> Arc<Self> {
        let (lookups, questions) = mpsc::unbounded_channel();
        tasks.spawn(serve_lookups(storage, questions));
        Arc::new(Self {
            running: Mutex::default(),
            lookups,
        })
    }

    pub(super) fn copies_of(&self, request: &Request) -> Copies<'_> {
        let key = (request.sender().host().clone(), request.id().to_owned());
        let line = Some(Arc::clone(
            self.running.lock().entry(key.clone()).or_default(),
        ));
        Copies {
            answers: self,
            key,
            line,
        }
    }
}

impl Copies<'_> {
    /// Waits for the copies ahead. Those behind wait for as long as the guard is held.
    pub(super) async fn lock(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.line
            .as_ref()
            .expect("it is there until this is dropped")
            .lock()
            .await
    }

    pub(super) fn try_lock(&self) -> Option<tokio::sync::MutexGuard<'_, ()>> {
        self.line.as_ref()?.try_lock().ok()
    }

    pub(super) async fn stored_answer(&self) -> Found {
        let (reply, found) = oneshot::channel();
        _ = self.answers.lookups.send(Lookup(self.key.clone(), reply));
        found
            .await
            .unwrap_or_else(|_| Err(Failure::unavailable("the host is stopping")))
    }
}

/// Writes the answer to a request, and says whether it is the first.
pub(super) async fn store_answer(
    Invocation { host, request, .. }: &Invocation,
    transaction: &mut Transaction,
    answer: &Payload,
) -> Result<bool, Failure> {
    if answer.as_str().len() > SMALL_ANSWER {
        host.quota().check(request)?;
    }
    let insert = sql("INSERT INTO amorphos_answers VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING")
        .bind(request.sender().host().as_str())
        .bind(request.id())
        .bind(host.storage().now().running_seconds())
        .bind(answer.as_str());
    let is_first = transaction.execute(insert).await? > 0;
    if is_first {
        host.quota()
            .add_row_in(transaction, request, answer.as_str());
    }
    Ok(is_first)
}

/// Looks up stored answers, many to a query, for as long as it runs.
async fn serve_lookups(storage: Arc<Storage>, mut questions: mpsc::UnboundedReceiver<Lookup>) {
    let mut batch = Vec::new();
    while questions.recv_many(&mut batch, MOST_PER_QUERY).await > 0 {
        let Some(store) = storage.opened() else {
            return;
        };
        batch.sort_by(|a, b| a.0.0.cmp(&b.0.0));
        while let Some(Lookup((sender, _), _)) = batch.first() {
            let sender = sender.clone();
            let same: Vec<_> = batch
                .drain(..batch.partition_point(|lookup| lookup.0.0 == sender))
                .collect();
            let ids = same.iter().map(|Lookup((_, id), _)| id.clone()).collect();
            let found = find(store, &sender, ids).await;
            for Lookup((_, id), reply) in same {
                _ = reply.send(
                    found
                        .as_ref()
                        .map(|found| found.get(&id).cloned())
                        .map_err(Failure::clone),
                );
            }
        }
    }
}

/// The stored answers to these requests of one sender, by id.
pub(super) async fn find(
    store: &Store,
    sender: &HostName,
    ids: Vec<String>,
) -> Result<HashMap<String, Payload>, Failure> {
    // One look-up for each id. For `id = ANY(…)`, PostgreSQL may walk all of a sender's answers if
    // it believes that there are few.
    let query = sql(
        "SELECT k.value, (SELECT payload FROM amorphos_answers WHERE sender = $1 AND id = k.value) \
        FROM (SELECT unnest($2) AS value) AS k",
    );
    let rows = store
        .fetch_all(query.bind(sender.as_str()).bind(ids))
        .await?;
    let mut found = HashMap::new();
    for row in rows {
        if let Some(json) = row.get::<Option<String>>(1)? {
            found.insert(row.get(0)?, json.parse().map_err(|_| Failure::internal())?);
        }
    }
    Ok(found)
}
