//! Durable actions: one run per sending host and id, and the stored answer for every repeat.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{Failure, HostName, Payload, Request};
use amorphos_store::{Store, sql};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use crate::service::{Invocation, Registered};
use crate::{Host, clock};

/// How long answers are kept, by the host that gave them and by the host that got them.
pub(crate) const RETENTION: Duration = Duration::from_secs(7 * clock::DAY.as_secs());
const MOST_PER_QUERY: usize = 256;

type Key = (HostName, String);
type Found = Result<Option<Payload>, Failure>;

/// A question for the task that reads stored answers. The limits on running requests bound these.
pub(crate) struct Lookup(Key, oneshot::Sender<Found>);

pub(crate) struct Ledger {
    turns: Mutex<HashMap<Key, Arc<tokio::sync::Mutex<()>>>>,
    lookups: mpsc::UnboundedSender<Lookup>,
}

/// A place in the line of copies of one request.
struct Turn<'a> {
    ledger: &'a Ledger,
    key: Key,
    line: Option<Arc<tokio::sync::Mutex<()>>>,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut turns = self.ledger.turns.lock();
        self.line = None;
        if turns
            .get(&self.key)
            .is_some_and(|line| Arc::strong_count(line) == 1)
        {
            turns.remove(&self.key);
        }
    }
}

impl Ledger {
    pub(crate) fn new() -> (Self, mpsc::UnboundedReceiver<Lookup>) {
        let (lookups, questions) = mpsc::unbounded_channel();
        (
            Self {
                turns: Mutex::default(),
                lookups,
            },
            questions,
        )
    }

    fn join_line(&self, request: &Request) -> Turn<'_> {
        let key = (request.sender().host().clone(), request.id().to_owned());
        let line = Some(Arc::clone(
            self.turns.lock().entry(key.clone()).or_default(),
        ));
        Turn {
            ledger: self,
            key,
            line,
        }
    }

    async fn stored(&self, key: &Key) -> Found {
        let (reply, found) = oneshot::channel();
        _ = self.lookups.send(Lookup(key.clone(), reply));
        found
            .await
            .unwrap_or_else(|_| Err(Failure::unavailable("the host is stopping")))
    }
}

pub(crate) async fn run_once(
    invocation: &Arc<Invocation>,
    action: &Registered,
) -> Result<Payload, Failure> {
    let ledger = &invocation.host.0.ledger;
    let turn = ledger.join_line(&invocation.request);
    let _alone = turn
        .line
        .as_ref()
        .expect("a turn has its line until dropped")
        .lock()
        .await;
    if let Some(answer) = ledger.stored(&turn.key).await? {
        return Ok(answer);
    }
    let outcome = invocation.call_handler(action).await;
    let answer = match &outcome {
        // As when it passes on the raw answer of another.
        Ok(payload)
            if payload
                .failure()
                .is_some_and(|failure| failure.is_retryable()) =>
        {
            invocation.abandon();
            return outcome;
        }
        Ok(payload) => payload.clone(),
        Err(failure) if failure.is_retryable() => return outcome,
        Err(failure) => {
            invocation.abandon();
            failure.to_payload()
        }
    };
    let (sender, id) = &turn.key;
    let mut transaction = invocation.take_transaction().await?;
    let record = sql("INSERT INTO amorphos_answers VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING");
    let record = record
        .bind(sender.as_str())
        .bind(id)
        .bind(clock::seconds())
        .bind(answer.as_str());
    if transaction.execute(record).await? == 0 {
        // Another replica finished first. Its run stands, and ours is undone.
        drop(transaction);
        invocation.abandon();
        return ledger
            .stored(&turn.key)
            .await?
            .ok_or_else(Failure::internal);
    }
    invocation.commit(transaction).await?;
    outcome
}

/// Looks up stored answers, many to a query, for as long as it runs.
pub(crate) async fn serve_lookups(host: Host, mut questions: mpsc::UnboundedReceiver<Lookup>) {
    let mut batch = Vec::new();
    while questions.recv_many(&mut batch, MOST_PER_QUERY).await > 0 {
        let Some(store) = host.0.storage.opened() else {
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

async fn find(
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
