//! The statements that move messages through the outbox. Each handles a batch, and none reads more
//! of a backlog than it returns. They avoid `MIN`, for which PostgreSQL reads every row if it
//! believes that there are few.

use amorphos_core::{Address, HostName, Payload, Request, Sender};
use amorphos_store::{Error, Query, Row, Store, Transaction, Value, sql};

use crate::base::clock;

/// How the reason of a message that expired begins.
pub(super) const EXPIRED: &str = "not answered in time";

/// A request that is ready for the outbox.
pub(crate) struct NewMessage {
    pub(super) request: Request,
    pub(super) order_key: Option<String>,
    pub(super) lifetime_millis: i64,
}

pub(super) fn payload(json: &str) -> Result<Payload, Error> {
    json.parse()
        .map_err(|failure| Error::Other(format!("a stored payload is damaged: {failure}")))
}

fn column<T: amorphos_store::FromColumn>(rows: &[Row], index: usize) -> Result<Vec<T>, Error> {
    rows.iter().map(|row| row.get(index)).collect()
}

/// Makes changes to one peer's order keys take turns. Without it a message could be held behind one
/// that is being settled at that moment, and never be released.
pub(super) async fn lock_order(transaction: &mut Transaction, peer: &str) -> Result<(), Error> {
    transaction.lock(&format!("amorphos-outbox {peer}")).await
}

pub(super) async fn insert(
    transaction: &mut Transaction,
    peer: &HostName,
    messages: &[&NewMessage],
) -> Result<(), Error> {
    const COLUMNS: &[&str] = &[
        "id",
        "host",
        "state",
        "order_key",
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
    ];
    let now = clock::millis();
    let row = |message: &&NewMessage| -> Vec<Value> {
        let NewMessage {
            request,
            order_key,
            lifetime_millis,
        } = message;
        let (sender, to, payload) = (request.sender(), request.to(), request.payload().as_str());
        let state = if order_key.is_some() { "held" } else { "ready" };
        let mut row = vec![
            request.id().into(),
            peer.as_str().into(),
            state.into(),
            order_key.clone().into(),
        ];
        row.extend([now, now, now + lifetime_millis, payload.len() as i64].map(Value::from));
        let texts = [
            sender.protocol(),
            sender.service(),
            to.protocol(),
            to.service(),
            to.action(),
            payload,
        ];
        row.extend(texts.map(Value::from));
        row
    };
    let keys: Vec<_> = messages
        .iter()
        .filter_map(|message| message.order_key.clone())
        .collect();
    if !keys.is_empty() {
        lock_order(transaction, peer.as_str()).await?;
    }
    transaction
        .insert(
            "amorphos_outbox",
            COLUMNS,
            messages.iter().map(row).collect(),
        )
        .await?;
    release(transaction, peer.as_str(), keys).await
}

/// For each order key that has no message ready, readies the first that is held.
pub(super) async fn release(
    transaction: &mut Transaction,
    peer: &str,
    mut keys: Vec<String>,
) -> Result<(), Error> {
    if keys.is_empty() {
        return Ok(());
    }
    keys.sort_unstable();
    keys.dedup();
    let query = sql("UPDATE amorphos_outbox SET state = 'ready' WHERE seq IN (\
        SELECT (SELECT seq FROM amorphos_outbox WHERE host = $1 AND order_key = k.value AND state = 'held' ORDER BY seq LIMIT 1) \
        FROM (SELECT unnest($2) AS value) AS k \
        WHERE (SELECT seq FROM amorphos_outbox WHERE host = $1 AND order_key = k.value AND state = 'ready' ORDER BY seq LIMIT 1) IS NULL)");
    transaction
        .execute(query.bind(peer).bind(keys))
        .await
        .map(drop)
}

/// Each peer that has a message ready, with when its first is due. It skips from peer to peer
/// through the index, so its cost does not grow with the backlog.
pub(super) async fn destinations(store: &Store) -> Result<Vec<(String, i64)>, Error> {
    let query = sql("WITH RECURSIVE peers (name) AS (\
        SELECT (SELECT host FROM amorphos_outbox WHERE state = 'ready' ORDER BY host, due_at LIMIT 1) \
        UNION ALL \
        SELECT (SELECT host FROM amorphos_outbox WHERE state = 'ready' AND host > peers.name ORDER BY host, due_at LIMIT 1) \
        FROM peers WHERE name IS NOT NULL) \
        SELECT name, (SELECT due_at FROM amorphos_outbox WHERE state = 'ready' AND host = peers.name ORDER BY due_at LIMIT 1) \
        FROM peers WHERE name IS NOT NULL");
    let rows = store.fetch_all(query).await?;
    Ok(column(&rows, 0)?
        .into_iter()
        .zip(column(&rows, 1)?)
        .collect())
}

pub(super) fn make_due(peer: &str) -> Query {
    sql("UPDATE amorphos_outbox SET due_at = created_at WHERE state = 'ready' AND host = $1 AND due_at > $2")
        .bind(peer)
        .bind(clock::millis())
}

/// One peer's messages, within a transaction.
pub(super) struct PeerRows<'a> {
    pub(super) transaction: &'a mut Transaction,
    pub(super) peer: &'a HostName,
}

/// A message that has left the queue, answered or dead.
pub(super) struct Ended {
    pub(super) id: String,
    pub(super) order_key: Option<String>,
}

pub(super) struct Claimed {
    pub(super) request: Request,
    pub(super) attempts: u32,
}

impl PeerRows<'_> {
    async fn by_ids(&mut self, statement: Query) -> Result<Vec<Ended>, Error> {
        let rows = self.transaction.fetch_all(statement).await?;
        rows.iter()
            .map(|row| {
                Ok(Ended {
                    id: row.get(0)?,
                    order_key: row.get(1)?,
                })
            })
            .collect()
    }

    /// Such statements add `|| ''` to the other columns that they test. That hides those from the
    /// planner, which might otherwise walk the peer's whole backlog in place of looking up the ids.
    fn about(&self, statement: &'static str, ids: Vec<String>) -> Query {
        sql(statement).bind(self.peer.as_str()).bind(ids)
    }

    /// Removes answered messages. One that an earlier answer made a dead letter stays so.
    pub(super) async fn remove(&mut self, ids: Vec<String>) -> Result<Vec<Ended>, Error> {
        let statement = "DELETE FROM amorphos_outbox WHERE id = ANY($2) AND host || '' = $1 \
            AND NOT EXISTS (SELECT 1 FROM amorphos_receipts WHERE amorphos_receipts.id = amorphos_outbox.id) \
            RETURNING id, order_key";
        self.by_ids(self.about(statement, ids)).await
    }

    pub(super) async fn mark_dead(
        &mut self,
        ids: Vec<String>,
        reason: &str,
    ) -> Result<Vec<Ended>, Error> {
        let statement = "UPDATE amorphos_outbox SET state = 'dead', last_error = $3 \
            WHERE id = ANY($2) AND host || '' = $1 AND state || '' <> 'dead' RETURNING id, order_key";
        self.by_ids(self.about(statement, ids).bind(reason)).await
    }

    pub(super) async fn mark_expired(
        &mut self,
        now: i64,
        most: usize,
    ) -> Result<Vec<Ended>, Error> {
        let statement = sql("UPDATE amorphos_outbox SET state = 'dead', \
            last_error = $4 || COALESCE('; the last error was: ' || last_error, '') \
            WHERE seq IN (SELECT seq FROM amorphos_outbox WHERE host = $1 AND state <> 'dead' AND expires_at <= $2 \
            ORDER BY expires_at LIMIT $3 FOR UPDATE SKIP LOCKED) RETURNING id, order_key");
        self.by_ids(
            statement
                .bind(self.peer.as_str())
                .bind(now)
                .bind(most as i64)
                .bind(EXPIRED),
        )
        .await
    }

    /// Makes messages due at `due`, or in their first order, and returns those that are still there.
    pub(super) async fn reschedule(
        &mut self,
        ids: Vec<String>,
        due: Option<i64>,
        error: Option<&str>,
    ) -> Result<Vec<Ended>, Error> {
        let statement = "UPDATE amorphos_outbox SET due_at = COALESCE($3, created_at), last_error = COALESCE($4, last_error) \
            WHERE id = ANY($2) AND host || '' = $1 AND state || '' = 'ready' RETURNING id, order_key";
        self.by_ids(self.about(statement, ids).bind(due).bind(error))
            .await
    }

    pub(super) async fn keep_answers(&mut self, answers: &[(&str, &Payload)]) -> Result<(), Error> {
        let now = clock::seconds();
        let row = |(id, payload): &(&str, &Payload)| {
            vec![Value::from(*id), now.into(), payload.as_str().into()]
        };
        self.transaction
            .insert(
                "amorphos_receipts",
                &["id", "stored_at", "payload"],
                answers.iter().map(row).collect(),
            )
            .await
    }

    /// Leases up to `most` due messages until `lease_end`. They add up to `most_bytes` at most,
    /// unless the first alone is larger.
    pub(super) async fn claim(
        &mut self,
        us: &HostName,
        now: i64,
        lease_end: i64,
        most: usize,
        most_bytes: usize,
    ) -> Result<Vec<Claimed>, Error> {
        let statement = sql(
            "UPDATE amorphos_outbox SET due_at = $3, attempts = attempts + 1 WHERE seq IN (\
            SELECT seq FROM (SELECT seq, SUM(bytes) OVER (ORDER BY seq) - bytes AS earlier FROM (\
                SELECT seq, bytes FROM amorphos_outbox WHERE host = $1 AND state = 'ready' AND due_at <= $2 \
                AND expires_at + 0 > $2 ORDER BY due_at, seq LIMIT $4 FOR UPDATE SKIP LOCKED\
            ) AS due) AS sized WHERE earlier < $5) \
            RETURNING seq, id, attempts, sender_protocol, sender_service, protocol, service, action, payload",
        );
        let statement = statement.bind(self.peer.as_str()).bind(now).bind(lease_end);
        let rows = self
            .transaction
            .fetch_all(statement.bind(most as i64).bind(most_bytes as i64))
            .await?;
        let read = |row: &Row| {
            let text = |index| row.get::<String>(index);
            let sender = Sender::new(us.clone(), &text(3)?, &text(4)?);
            let to = Address::new(self.peer.clone(), &text(5)?, &text(6)?, &text(7)?);
            let request = Request::new(sender, &text(1)?, to, payload(&text(8)?)?);
            let attempts = u32::try_from(row.get::<i64>(2)?).unwrap_or(u32::MAX);
            Ok((row.get::<i64>(0)?, Claimed { request, attempts }))
        };
        let mut claimed = rows.iter().map(read).collect::<Result<Vec<_>, Error>>()?;
        claimed.sort_unstable_by_key(|(seq, _)| *seq);
        Ok(claimed.into_iter().map(|(_, claimed)| claimed).collect())
    }

    pub(super) async fn next_due(&mut self) -> Result<Option<i64>, Error> {
        let query = sql(
            "SELECT (SELECT due_at FROM amorphos_outbox WHERE host = $1 AND state = 'ready' ORDER BY due_at LIMIT 1)",
        );
        self.transaction
            .fetch_one(query.bind(self.peer.as_str()))
            .await?
            .get(0)
    }
}
