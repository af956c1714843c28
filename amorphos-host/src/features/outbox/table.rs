//! The statements that put messages in the outbox, and find what is due. Each handles a batch, and
//! none reads more of a backlog than it returns, whatever PostgreSQL's statistics say: so they use
//! no `MIN`, join, `IN (SELECT …)` or `EXISTS`.

use std::collections::HashMap;

use amorphos_core::{HostName, Payload};
use amorphos_store::{Error, Query, Row, Store, Transaction, Value, sql};

use super::expiry;
use super::message::{NewMessage, ServiceName};
use super::policy::Policies;
use crate::base::clock;
use crate::storage::StoredTime;

/// How the reason of a message that expired begins.
pub(super) const EXPIRED: &str = "not answered in time";

pub(super) fn payload(json: &str) -> Result<Payload, Error> {
    json.parse()
        .map_err(|failure| Error::Other(format!("a stored payload is damaged: {failure}")))
}

/// Makes the uses of idempotency keys take turns. It also keeps the outbox's locks from deadlocking:
/// a transaction that may take [`lock_order`] and then another lock takes this one first.
pub(super) async fn lock_keys(transaction: &mut Transaction) -> Result<(), Error> {
    transaction.lock("amorphos-send-keys").await
}

/// Makes changes to one peer's order keys take turns. Without it a message could be held behind one
/// that is being settled at that moment, and never be released.
pub(super) async fn lock_order(transaction: &mut Transaction, peer: &str) -> Result<(), Error> {
    transaction.lock(&format!("amorphos-outbox {peer}")).await
}

pub(super) async fn insert(
    transaction: &mut Transaction,
    peer: &HostName,
    messages: &[NewMessage],
    now: StoredTime,
) -> Result<(), Error> {
    const COLUMNS: &[&str] = &[
        "id",
        "host",
        "state",
        "order_key",
        "not_before",
        "created_at",
        "due_at",
        "expires_at",
        "bytes",
        "sender_protocol",
        "sender_service",
        "protocol",
        "service",
        "action",
        "payload",
        "traceparent",
    ];
    let mut keys: Vec<_> = messages
        .iter()
        .filter_map(|message| message.order_key.clone())
        .collect();
    keys.sort_unstable();
    keys.dedup();
    let mut delayed_until = HashMap::new();
    if !keys.is_empty() {
        lock_order(transaction, peer.as_str()).await?;
        delayed_until = delays(transaction, peer, keys.clone()).await?;
    }
    let wall = clock::millis();
    let row = |message: &NewMessage| -> Vec<Value> {
        let NewMessage {
            request, order_key, ..
        } = message;
        let (sender, to, payload) = (request.sender(), request.to(), request.payload().as_str());
        let due = now.steady + clock::as_millis(message.delay);
        // Time behind a delayed message is not spent trying.
        let first_try = order_key.as_ref().map_or(due, |key| {
            let until = delayed_until.entry(key.clone()).or_insert(due);
            *until = due.max(*until);
            *until
        });
        let expires = first_try - now.downtime + clock::as_millis(message.lifetime);
        let state = if order_key.is_some() { "held" } else { "ready" };
        let not_before = (!message.delay.is_zero()).then_some(due);
        let mut row = vec![
            request.id().into(),
            peer.as_str().into(),
            state.into(),
            order_key.clone().into(),
            not_before.into(),
        ];
        row.extend([wall, due, expires, payload.len() as i64].map(Value::from));
        let texts = [
            sender.protocol(),
            sender.service(),
            to.protocol(),
            to.service(),
            to.action(),
            payload,
        ];
        row.extend(texts.map(Value::from));
        row.push(
            request
                .trace_context()
                .map(|parent| parent.to_string())
                .into(),
        );
        row
    };
    let rows = messages.iter().map(row).collect();
    transaction.insert("amorphos_outbox", COLUMNS, rows).await?;
    ready_first(transaction, peer.as_str(), keys)
        .await
        .map(drop)
}

/// The end of the longest delay under each order key that has one.
async fn delays(
    transaction: &mut Transaction,
    peer: &HostName,
    keys: Vec<String>,
) -> Result<HashMap<String, i64>, Error> {
    let query = sql(
        "SELECT k.value, COALESCE((SELECT not_before FROM amorphos_outbox WHERE host = $1 AND order_key = k.value \
        AND not_before IS NOT NULL AND state <> 'dead' ORDER BY not_before DESC LIMIT 1), 0) FROM (SELECT unnest($2) AS value) AS k",
    );
    let rows = transaction
        .fetch_all(query.bind(peer.as_str()).bind(keys))
        .await?;
    rows.iter()
        .map(|row| Ok((row.get(0)?, row.get(1)?)))
        .collect()
}

/// Lets the next message of each order key go, and starts its time.
pub(super) async fn release(
    transaction: &mut Transaction,
    peer: &str,
    keys: Vec<String>,
    policies: &Policies,
    now: StoredTime,
) -> Result<(), Error> {
    let released = ready_first(transaction, peer, keys).await?;
    expiry::start_anew(transaction, &released, policies, now).await
}

/// For each order key that has no message ready, readies the first that is held. Gives their rows,
/// as [`expiry::start_anew`] takes them.
async fn ready_first(
    transaction: &mut Transaction,
    peer: &str,
    mut keys: Vec<String>,
) -> Result<Vec<Row>, Error> {
    if keys.is_empty() {
        return Ok(Vec::new());
    }
    keys.sort_unstable();
    keys.dedup();
    let query = sql(
        "UPDATE amorphos_outbox SET state = 'ready' WHERE seq = ANY(ARRAY(\
        SELECT (SELECT seq FROM amorphos_outbox WHERE host = $1 AND order_key = k.value AND state = 'held' ORDER BY seq LIMIT 1) \
        FROM (SELECT unnest($2) AS value) AS k \
        WHERE (SELECT seq FROM amorphos_outbox WHERE host = $1 AND order_key = k.value AND state = 'ready' ORDER BY seq LIMIT 1) IS NULL)) \
        RETURNING seq, protocol, expires_at",
    );
    transaction.fetch_all(query.bind(peer).bind(keys)).await
}

/// Selects the first message due of each service, skipping from one to the next through the index.
/// `$first` finds the first, and `$next_host` goes on after a host's last.
macro_rules! first_of_each_service {
    ($first:literal, $next_host:literal) => {
        concat!(
            "WITH RECURSIVE firsts (seq) AS (SELECT (", $first, ") UNION ALL SELECT (SELECT COALESCE(\
            (SELECT seq FROM amorphos_outbox WHERE state = 'ready' AND host = o.host AND protocol = o.protocol AND service > o.service \
                ORDER BY service, due_at, seq LIMIT 1), \
            (SELECT seq FROM amorphos_outbox WHERE state = 'ready' AND host = o.host AND protocol > o.protocol \
                ORDER BY protocol, service, due_at, seq LIMIT 1)", $next_host, ") \
            FROM amorphos_outbox AS o WHERE o.seq = firsts.seq) FROM firsts WHERE seq IS NOT NULL) \
            SELECT host, protocol, service, due_at FROM amorphos_outbox \
            WHERE seq = ANY(ARRAY(SELECT seq FROM firsts WHERE seq IS NOT NULL))"
        )
    };
}

/// A service that has a message ready.
pub(super) struct Due {
    pub(super) host: String,
    pub(super) service: ServiceName,
    /// When its first is due.
    pub(super) at: i64,
}

pub(super) fn due_anywhere() -> Query {
    sql(first_of_each_service!(
        "SELECT seq FROM amorphos_outbox WHERE state = 'ready' ORDER BY host, protocol, service, due_at, seq LIMIT 1",
        ", (SELECT seq FROM amorphos_outbox WHERE state = 'ready' AND host > o.host ORDER BY host, protocol, service, due_at, seq LIMIT 1)"
    ))
}

pub(super) fn due_at(peer: &HostName) -> Query {
    let query = sql(first_of_each_service!(
        "SELECT seq FROM amorphos_outbox WHERE state = 'ready' AND host = $1 ORDER BY protocol, service, due_at, seq LIMIT 1",
        ""
    ));
    query.bind(peer.as_str())
}

/// Reads the rows of [`due_anywhere`] or [`due_at`].
pub(super) fn read_due(rows: Vec<Row>) -> Result<Vec<Due>, Error> {
    let read = |row: &Row| {
        let text = |index| row.get::<String>(index);
        let service = ServiceName {
            protocol: text(1)?.into(),
            service: text(2)?.into(),
        };
        Ok(Due {
            host: text(0)?,
            service,
            at: row.get(3)?,
        })
    };
    rows.iter().map(read).collect()
}

impl Due {
    /// Binds the host, protocol and service as the first three values.
    pub(super) fn bind_to(&self, query: Query) -> Query {
        query
            .bind(&self.host)
            .bind(self.service.protocol.as_str())
            .bind(self.service.service.as_str())
    }
}

/// Those of `ids` that are for `peer` and have no stored answer, each with whether it is a dead letter.
pub(super) async fn unanswered(
    store: &Store,
    peer: &HostName,
    ids: Vec<String>,
) -> Result<HashMap<String, bool>, Error> {
    let query = sql(
        "SELECT id, state = 'dead' FROM amorphos_outbox WHERE id = ANY($2) AND host || '' = $1 \
        AND (SELECT 1 FROM amorphos_receipts WHERE amorphos_receipts.id = amorphos_outbox.id) IS NULL",
    );
    let rows = store.fetch_all(query.bind(peer.as_str()).bind(ids)).await?;
    rows.iter()
        .map(|row| Ok((row.get(0)?, row.get(1)?)))
        .collect()
}

/// Ends the leases and back-offs of an earlier run. Only a lone host can know that they are its own.
pub(super) async fn recover(store: &Store, now: StoredTime) -> Result<(), Error> {
    if store.is_shared() {
        return Ok(());
    }
    let mut transaction = store.begin().await?;
    for due in read_due(transaction.fetch_all(due_anywhere()).await?)? {
        let update = sql(
            "UPDATE amorphos_outbox SET due_at = COALESCE(not_before, 0) WHERE state = 'ready' \
            AND host = $1 AND protocol = $2 AND service = $3 AND due_at > $4 AND due_at > COALESCE(not_before, 0)",
        );
        transaction
            .execute(due.bind_to(update).bind(now.steady))
            .await?;
    }
    let in_runs = sql(
        "UPDATE amorphos_outbox SET due_at = COALESCE(not_before, 0) WHERE state = 'held' AND attempts > 0 AND due_at > $1",
    );
    transaction.execute(in_runs.bind(now.steady)).await?;
    transaction.commit().await
}
