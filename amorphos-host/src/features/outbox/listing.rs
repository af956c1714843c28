//! The operator's view of the outbox. It changes nothing.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use amorphos_core::{Address, Failure, HostName, Payload, Sender};
use amorphos_store::{Row, sql};

use super::tries::{self, Try};
use super::{Outbox, table};
use crate::base::{Error, clock};

/// Picks messages in the outbox. Each method narrows it.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Filter {
    ids: Option<Vec<String>>,
    host: Option<HostName>,
    pub(super) dead: Option<bool>,
    pub(super) after: i64,
}

impl Filter {
    /// Every message.
    pub fn all() -> Self {
        Self::default()
    }

    /// Only the message with this id.
    pub fn id(self, id: &str) -> Self {
        self.ids([id])
    }

    /// Only the messages with these ids.
    pub fn ids(mut self, ids: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.ids = Some(ids.into_iter().map(Into::into).collect());
        self
    }

    /// Only messages to `host`.
    pub fn host(mut self, host: HostName) -> Self {
        self.host = Some(host);
        self
    }

    /// Only dead letters, or only pending messages.
    pub fn dead(mut self, dead: bool) -> Self {
        self.dead = Some(dead);
        self
    }

    /// Only messages stored after the one with this [`Entry::position`], for the next page.
    pub fn after(mut self, position: i64) -> Self {
        self.after = position;
        self
    }
}

/// A message that has not been answered, or whose answer was a final failure.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// Its place in the order of storing.
    pub position: i64,
    /// Its id.
    pub id: String,
    /// Where it goes.
    pub to: Address,
    /// Whether it is a dead letter, which is not sent again unless it is retried.
    pub dead: bool,
    /// Whether it is a dead letter because its time ran out. Such a one may have taken effect.
    pub expired: bool,
    /// Its order key.
    pub order_key: Option<String>,
    /// How often sending it has been tried.
    pub attempts: u64,
    /// What went wrong last, with it or else with its host.
    pub last_error: Option<String>,
    /// When it was stored.
    pub stored: SystemTime,
}

/// All that the outbox has of one message.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Details {
    /// What a listing has.
    pub entry: Entry,
    /// The service that sent it.
    pub sender: Sender,
    /// The payload, as it was written.
    pub payload: Payload,
    /// When it is first sent, if it is delayed and that is yet to come.
    pub delayed_until: Option<SystemTime>,
    /// Its latest errors, oldest first. A passing one that comes several times in a row is here once.
    pub history: Vec<Setback>,
}

/// Something that went wrong with a message.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Setback {
    /// When it first happened.
    pub at: SystemTime,
    /// At which attempt, counted from 1.
    pub attempt: u64,
    /// What it was, cut to 500 characters.
    pub error: String,
}

fn setbacks(history: &str) -> Vec<Setback> {
    let mut tries = tries::read(history);
    // A final failure comes again only after a retry, whose outcome the operator wants to see.
    let is_passing = |code: &String| Failure::new(code.clone(), "").is_retryable();
    tries.dedup_by(|a, b| a.error == b.error && a.code.as_ref().is_none_or(is_passing));
    let setback = |tried: Try| Setback {
        at: tried.at,
        attempt: tried.number,
        error: tried.error.unwrap_or_default(),
    };
    tries.into_iter().map(setback).collect()
}

/// How much is waiting for one host.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Backlog {
    /// The destination.
    pub host: HostName,
    /// Messages still being tried.
    pub pending: u64,
    /// Dead letters.
    pub dead: u64,
}

impl Outbox {
    /// Up to `limit` messages, oldest first.
    pub async fn list(&self, filter: &Filter, limit: usize) -> Result<Vec<Entry>, Error> {
        let Some(store) = self.store() else {
            return Ok(Vec::new());
        };
        macro_rules! listing {
            ($rest:literal) => {
                sql(concat!(
                    "SELECT seq, id, host, protocol, service, action, state, order_key, attempts, last_error, created_at \
                    FROM amorphos_outbox WHERE host = COALESCE($2, host) AND ($3 = 2 OR (state = 'dead') = ($3 = 1)) AND ",
                    $rest
                ))
            };
        }
        let query = match filter.ids {
            None => listing!("seq > $1 ORDER BY seq LIMIT $4"),
            // `+ 0` keeps the planner from walking the whole outbox in place of looking up the ids.
            Some(_) => listing!("id = ANY($5) AND seq + 0 > $1 ORDER BY seq + 0 LIMIT $4"),
        };
        let query = query
            .bind(filter.after)
            .bind(filter.host.as_ref().map(HostName::as_str))
            .bind(filter.dead.map_or(2, i64::from))
            .bind(i64::try_from(limit).unwrap_or(i64::MAX));
        let query = (filter.ids.iter()).fold(query, |query, ids| query.bind(ids.clone()));
        store
            .fetch_all(query)
            .await?
            .iter()
            .map(|row| self.entry(row))
            .collect()
    }

    /// The message `id` with its payload and history, if it is pending or a dead letter.
    pub async fn show(&self, id: &str) -> Result<Option<Details>, Error> {
        let query = sql(
            "SELECT seq, id, host, protocol, service, action, state, order_key, attempts, last_error, created_at, \
            sender_protocol, sender_service, payload, COALESCE(not_before, 0), COALESCE(history, '') FROM amorphos_outbox WHERE id = $1",
        );
        let Some(store) = self.store() else {
            return Ok(None);
        };
        let Some(row) = store.fetch_optional(query.bind(id)).await? else {
            return Ok(None);
        };
        let (parts, text) = (&self.senders.parts, |index| row.get::<String>(index));
        let wait = row.get::<i64>(14)? - parts.storage.now().steady;
        Ok(Some(Details {
            entry: self.entry(&row)?,
            sender: Sender::new(parts.engine.name.clone(), &text(11)?, &text(12)?),
            payload: table::payload(&text(13)?)?,
            delayed_until: (wait > 0)
                .then(|| UNIX_EPOCH + clock::from_millis(clock::millis() + wait)),
            history: setbacks(&text(15)?),
        }))
    }

    fn entry(&self, row: &Row) -> Result<Entry, Error> {
        let text = |index| row.get::<String>(index);
        let to = Address::new(text(2)?.parse()?, &text(3)?, &text(4)?, &text(5)?);
        let of_peer = || {
            Some(
                self.engine()
                    .peers
                    .get(to.host())?
                    .last_error()?
                    .to_string(),
            )
        };
        let (dead, error) = (text(6)? == "dead", row.get::<Option<String>>(9)?);
        Ok(Entry {
            position: row.get(0)?,
            id: text(1)?,
            dead,
            expired: dead && (error.as_ref()).is_some_and(|text| text.starts_with(table::EXPIRED)),
            order_key: row.get(7)?,
            attempts: row.get::<i64>(8)?.unsigned_abs(),
            last_error: error.or_else(of_peer),
            stored: UNIX_EPOCH + clock::from_millis(row.get(10)?),
            to,
        })
    }

    /// The hosts that have messages waiting, by name. It counts every message, so with a large
    /// backlog do not ask often.
    pub async fn backlog(&self) -> Result<Vec<Backlog>, Error> {
        let Some(store) = self.store() else {
            return Ok(Vec::new());
        };
        let query = sql(
            "SELECT host, COUNT(*), 0 FROM amorphos_outbox WHERE state <> 'dead' GROUP BY host \
            UNION ALL SELECT host, 0, COUNT(*) FROM amorphos_outbox WHERE state = 'dead' GROUP BY host",
        );
        let mut hosts = BTreeMap::new();
        for row in store.fetch_all(query).await? {
            let host: HostName = row.get::<String>(0)?.parse()?;
            let backlog = hosts.entry(host.clone()).or_insert(Backlog {
                host,
                pending: 0,
                dead: 0,
            });
            backlog.pending += row.get::<i64>(1)?.unsigned_abs();
            backlog.dead += row.get::<i64>(2)?.unsigned_abs();
        }
        Ok(hosts.into_values().collect())
    }

    /// How long the oldest message that is being tried has waited. A delay that was asked for does
    /// not count.
    pub async fn longest_wait(&self) -> Result<Duration, Error> {
        let Some(store) = self.store() else {
            return Ok(Duration::ZERO);
        };
        let query = sql(
            "SELECT COALESCE($1 - not_before, $2 - created_at) FROM amorphos_outbox \
            WHERE state || '' = 'ready' AND COALESCE(not_before, 0) <= $1 ORDER BY seq LIMIT 1",
        );
        let query = query
            .bind(self.senders.parts.storage.now().steady)
            .bind(clock::millis());
        let oldest = store.fetch_optional(query).await?;
        Ok(clock::from_millis(oldest.map_or(Ok(0), |row| row.get(0))?))
    }

    /// Why messages to `host` are held up: the error of one that waits to be tried again, or else of
    /// a dead letter. It reads at most 1,024 messages of each service, however many there are.
    pub async fn last_error(&self, host: &HostName) -> Result<Option<String>, Error> {
        let Some(store) = self.store() else {
            return Ok(None);
        };
        // A message that has failed is due later than those not yet tried.
        let latest = "SELECT last_error FROM (SELECT last_error FROM amorphos_outbox \
            WHERE host = $1 AND protocol = $2 AND service = $3 AND state = 'ready' ORDER BY due_at DESC LIMIT 1024) AS latest \
            WHERE last_error IS NOT NULL LIMIT 1";
        let dead = sql(
            "SELECT last_error FROM amorphos_outbox WHERE host = $1 AND state = 'dead' LIMIT 1",
        );
        let services = table::read_due(store.fetch_all(table::due_at(host)).await?)?;
        let mut queries: Vec<_> = services
            .iter()
            .map(|due| due.bind_to(sql(latest)))
            .collect();
        queries.push(dead.bind(host.as_str()));
        for query in queries {
            if let Some(row) = store.fetch_optional(query).await? {
                return Ok(row.get(0)?);
            }
        }
        Ok(None)
    }
}
