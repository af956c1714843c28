//! The table of relayed messages that await a response. It holds who asked, never what.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use amorphos::store::{Row, Schema, Store, Transaction, sql};
use amorphos::{Failure, HostName};

use crate::service::failures::TOO_MANY_AWAITED;

pub(crate) const SCHEMA: Schema = Schema::new(
    "sabc",
    &["CREATE TABLE sabc_awaited (
    id TEXT PRIMARY KEY,
    responder TEXT NOT NULL,
    responder_name TEXT NOT NULL,
    asker TEXT NOT NULL,
    asked_as TEXT NOT NULL,
    due BIGINT NOT NULL
);
CREATE INDEX sabc_awaited_by_responder ON sabc_awaited (responder);
CREATE INDEX sabc_awaited_by_asker ON sabc_awaited (asker);
CREATE INDEX sabc_awaited_by_due ON sabc_awaited (due)"],
);

const MOST_PER_SESSION: i64 = 1024;
const MOST_PER_HOST: i64 = 16_384;
const MOST_PER_SWEEP: i64 = 64;
/// The `due` of a message whose recipient has gone.
const RECIPIENT_GONE: i64 = 0;

/// One end of a relayed message, as this engine sees it.
#[derive(Clone)]
pub(super) enum Party {
    /// A session here, by its id.
    Session(String),
    /// Another engine.
    Host(HostName),
}

impl Party {
    fn key(&self) -> String {
        match self {
            Self::Session(id) => format!("session/{id}"),
            Self::Host(host) => format!("host/{host}"),
        }
    }

    fn read(key: &str) -> Result<Self, Failure> {
        match key.split_once('/') {
            Some(("session", id)) => Ok(Self::Session(id.to_owned())),
            Some(("host", host)) => Ok(Self::Host(host.parse()?)),
            _ => Err(Failure::internal()),
        }
    }
}

pub(super) struct Awaited {
    /// The `msg-id` that the responder was given.
    pub(super) id: String,
    pub(super) responder: Party,
    /// The `from` of the response.
    pub(super) responder_name: String,
    pub(super) asker: Party,
    /// The `msg-id` that the asker gave.
    pub(super) asked_as: String,
    pub(super) due: i64,
}

/// The time after `wait`, in Unix milliseconds.
pub(super) fn after(wait: Duration) -> i64 {
    let time = (SystemTime::now() + wait).duration_since(UNIX_EPOCH);
    time.unwrap_or_default().as_millis() as i64
}

impl Awaited {
    fn read(row: &Row) -> Result<Self, Failure> {
        Ok(Self {
            id: row.get(0)?,
            responder: Party::read(&row.get::<String>(1)?)?,
            responder_name: row.get(2)?,
            asker: Party::read(&row.get::<String>(3)?)?,
            asked_as: row.get(4)?,
            due: row.get(5)?,
        })
    }

    pub(super) fn recipient_has_gone(&self) -> bool {
        self.due == RECIPIENT_GONE
    }

    /// The bound is the asker's, so that one who is never answered holds up nobody else.
    pub(super) async fn insert(&self, store: &Store) -> Result<(), Failure> {
        let (asker, mut tx) = (self.asker.key(), store.begin().await?);
        let (whose, most) = match self.asker {
            Party::Session(_) => ("session", MOST_PER_SESSION),
            Party::Host(_) => ("host", MOST_PER_HOST),
        };
        tx.lock(&format!("sabc-awaited/{asker}")).await?;
        let count = sql("SELECT COUNT(*) FROM sabc_awaited WHERE asker = $1").bind(&asker);
        if tx.fetch_one(count).await?.get::<i64>(0)? >= most {
            let reason =
                format!("{most} messages of this {whose} await a response, which is the limit");
            return Err(Failure::new(TOO_MANY_AWAITED, reason));
        }
        let insert = sql("INSERT INTO sabc_awaited VALUES ($1, $2, $3, $4, $5, $6)")
            .bind(&self.id)
            .bind(self.responder.key())
            .bind(&self.responder_name)
            .bind(asker)
            .bind(&self.asked_as)
            .bind(self.due);
        tx.execute(insert).await?;
        Ok(tx.commit().await?)
    }
}

/// Removes the message `id`, if it is `responder` that it went to.
pub(super) async fn take(
    store: &Store,
    id: &str,
    responder: &Party,
) -> Result<Option<Awaited>, Failure> {
    let matching = |statement| sql(statement).bind(id).bind(responder.key());
    // Any host may ask this, so one that guesses must not get the write lock.
    let exists = matching("SELECT id FROM sabc_awaited WHERE id = $1 AND responder = $2");
    if store.fetch_optional(exists).await?.is_none() {
        return Ok(None);
    }
    let mut tx = store.begin().await?;
    let delete = matching("DELETE FROM sabc_awaited WHERE id = $1 AND responder = $2 RETURNING *");
    let row = tx.fetch_optional(delete).await?;
    tx.commit().await?;
    row.as_ref().map(Awaited::read).transpose()
}

/// Removes some of the messages that are past their time.
pub(super) async fn take_overdue(store: &Store) -> Result<Vec<Awaited>, Failure> {
    let now = after(Duration::ZERO);
    let any = sql("SELECT id FROM sabc_awaited WHERE due <= $1 LIMIT 1").bind(now);
    if store.fetch_optional(any).await?.is_none() {
        return Ok(Vec::new());
    }
    let delete = sql("DELETE FROM sabc_awaited WHERE id = ANY(ARRAY(\
        SELECT id FROM sabc_awaited WHERE due <= $1 LIMIT $2 FOR UPDATE SKIP LOCKED)) RETURNING *");
    let mut tx = store.begin().await?;
    let rows = tx.fetch_all(delete.bind(now).bind(MOST_PER_SWEEP)).await?;
    tx.commit().await?;
    rows.iter().map(Awaited::read).collect()
}

/// Forgets what `party` asked, and makes what it was asked overdue.
pub(super) async fn leave(tx: &mut Transaction, party: &Party) -> Result<(), Failure> {
    // Two parties that asked each other, and leave together, would lock rows in opposite orders.
    tx.lock("sabc-leaving").await?;
    tx.execute(sql("DELETE FROM sabc_awaited WHERE asker = $1").bind(party.key()))
        .await?;
    let overdue = sql("UPDATE sabc_awaited SET due = $1 WHERE responder = $2");
    tx.execute(overdue.bind(RECIPIENT_GONE).bind(party.key()))
        .await?;
    Ok(())
}
