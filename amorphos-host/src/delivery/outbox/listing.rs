//! The operator's view of the outbox.

use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use amorphos_core::{Address, HostName};
use amorphos_store::{Row, Store, Transaction, sql};
use tokio::sync::oneshot;

use super::reports::Report;
use super::{Outbox, table};
use crate::base::{Error, clock};

const PAGE: usize = 500;

/// Picks messages in the outbox. Each method narrows it.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Filter {
    id: Option<String>,
    host: Option<HostName>,
    dead: Option<bool>,
    after: i64,
}

impl Filter {
    /// Every message.
    pub fn all() -> Self {
        Self::default()
    }

    /// Only the message with this id.
    pub fn id(mut self, id: &str) -> Self {
        self.id = Some(id.to_owned());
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
    /// Its order key.
    pub order_key: Option<String>,
    /// How often sending it has been tried.
    pub attempts: u64,
    /// What went wrong last, with it or else with its host.
    pub last_error: Option<String>,
    /// When it was stored.
    pub stored: SystemTime,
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
        let (mut after, mut last) = (filter.after, i64::MAX);
        if let Some(id) = &filter.id {
            let query = sql("SELECT seq FROM amorphos_outbox WHERE id = $1").bind(id);
            let Some(row) = store.fetch_optional(query).await? else {
                return Ok(Vec::new());
            };
            last = row.get(0)?;
            after = after.max(last - 1);
        }
        let query = sql(
            "SELECT seq, id, host, protocol, service, action, state, order_key, attempts, last_error, created_at \
            FROM amorphos_outbox WHERE seq > $1 AND seq <= $2 AND host = COALESCE($3, host) \
            AND ($4 = 2 OR (state = 'dead') = ($4 = 1)) ORDER BY seq LIMIT $5",
        );
        let query = query
            .bind(after)
            .bind(last)
            .bind(filter.host.as_ref().map(HostName::as_str));
        let query = query
            .bind(filter.dead.map_or(2, i64::from))
            .bind(i64::try_from(limit).unwrap_or(i64::MAX));
        store
            .fetch_all(query)
            .await?
            .iter()
            .map(|row| self.entry(row))
            .collect()
    }

    fn entry(&self, row: &Row) -> Result<Entry, Error> {
        let text = |index| row.get::<String>(index);
        let to = Address::new(text(2)?.parse()?, &text(3)?, &text(4)?, &text(5)?);
        let of_peer = || {
            Some(
                self.requests
                    .peers
                    .get(to.host())?
                    .last_error()?
                    .to_string(),
            )
        };
        Ok(Entry {
            position: row.get(0)?,
            id: text(1)?,
            dead: text(6)? == "dead",
            order_key: row.get(7)?,
            attempts: row.get::<i64>(8)?.unsigned_abs(),
            last_error: row.get::<Option<String>>(9)?.or_else(of_peer),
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

    /// Why messages to `host` are held up: the error of one that waits to be tried again, or else of
    /// a dead letter. It reads at most 1,025 messages, however many there are.
    pub async fn last_error(&self, host: &HostName) -> Result<Option<String>, Error> {
        let Some(store) = self.store() else {
            return Ok(None);
        };
        for statement in [
            // A message that has failed is due later than those not yet tried.
            "SELECT last_error FROM (SELECT last_error FROM amorphos_outbox \
            WHERE host = $1 AND state = 'ready' ORDER BY due_at DESC LIMIT 1024) AS latest \
            WHERE last_error IS NOT NULL LIMIT 1",
            "SELECT last_error FROM amorphos_outbox WHERE host = $1 AND state = 'dead' LIMIT 1",
        ] {
            let query = sql(statement).bind(host.as_str());
            if let Some(row) = store.fetch_optional(query).await? {
                return Ok(row.get(0)?);
            }
        }
        Ok(None)
    }

    /// Sends messages again now, dead letters included, and returns how many. They keep their ids,
    /// so a durable action that has stored its failure gives that again.
    pub async fn retry(&self, filter: &Filter) -> Result<u64, Error> {
        self.change(filter, Change::Retry).await
    }

    /// Deletes messages for good, and returns how many. This replica sends none of them from then on,
    /// but one that a link has already taken may still arrive. Another replica stops when it is told,
    /// or, while NATS is down, when it next renews its leases.
    pub async fn discard(&self, filter: &Filter) -> Result<u64, Error> {
        self.change(filter, Change::Discard).await
    }

    /// Works a page at a time, so that the write lock is never held for long.
    async fn change(&self, filter: &Filter, change: Change) -> Result<u64, Error> {
        let Some(store) = self.store() else {
            return Ok(0);
        };
        let (mut filter, mut changed) = (filter.clone(), 0);
        loop {
            let page = self.list(&filter, PAGE).await?;
            let Some(last) = page.last() else {
                return Ok(changed);
            };
            filter.after = last.position;
            let mut by_peer: BTreeMap<_, Vec<_>> = BTreeMap::new();
            page.iter()
                .for_each(|entry| by_peer.entry(entry.to.host()).or_default().push(entry));
            for (peer, entries) in by_peer {
                changed += self.change_for_peer(store, peer, &entries, change).await?;
            }
        }
    }

    async fn change_for_peer(
        &self,
        store: &Store,
        name: &HostName,
        entries: &[&Entry],
        change: Change,
    ) -> Result<u64, Error> {
        let (senders, parts) = (&self.senders, &self.senders.parts);
        let ids: Vec<_> = entries.iter().map(|entry| entry.id.clone()).collect();
        let mut transaction = store.begin().await?;
        table::lock_order(&mut transaction, name.as_str()).await?;
        let forget = sql(
            "DELETE FROM amorphos_receipts WHERE id IN (SELECT id FROM amorphos_outbox WHERE id = ANY($1))",
        );
        transaction.execute(forget.bind(ids.clone())).await?;
        let changed = match change {
            Change::Retry => self.revive(&mut transaction, entries).await?,
            Change::Discard => {
                transaction
                    .execute(
                        sql("DELETE FROM amorphos_outbox WHERE id = ANY($1)").bind(ids.clone()),
                    )
                    .await?
            }
        };
        let keys = entries
            .iter()
            .filter_map(|entry| entry.order_key.clone())
            .collect();
        table::release(&mut transaction, name.as_str(), keys).await?;
        transaction.commit().await?;

        ids.iter().for_each(|id| parts.waiters.tell(id, None));
        match change {
            Change::Retry => senders.report(name, Report::Hurry),
            Change::Discard => {
                parts.tell_settled(name, &ids);
                let (note, noted) = oneshot::channel();
                let ids = ids.into_iter().map(Into::into).collect();
                senders.report_if_running(name, Report::Gone(ids, Some(note)));
                parts.tasks.until_stopped(noted).await;
            }
        }
        Ok(changed)
    }

    /// Makes messages due, and gives the dead among them their whole lifetime again.
    async fn revive(
        &self,
        transaction: &mut Transaction,
        entries: &[&Entry],
    ) -> Result<u64, Error> {
        let mut by_lifetime: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for entry in entries {
            let strategy = self
                .requests
                .policies
                .of(entry.to.protocol())
                .retransmission;
            by_lifetime
                .entry(clock::as_millis(strategy.give_up_after))
                .or_default()
                .push(entry.id.clone());
        }
        let mut changed = 0;
        for (lifetime, ids) in by_lifetime {
            let update = sql("UPDATE amorphos_outbox SET due_at = created_at, \
                expires_at = CASE WHEN state = 'dead' THEN $2 ELSE expires_at END, \
                state = CASE WHEN state <> 'dead' THEN state WHEN order_key IS NULL THEN 'ready' ELSE 'held' END \
                WHERE id = ANY($1)");
            changed += transaction
                .execute(update.bind(ids).bind(clock::millis() + lifetime))
                .await?;
        }
        Ok(changed)
    }
}

#[derive(Clone, Copy)]
enum Change {
    Retry,
    Discard,
}
