//! What an operator can do to messages: retry them, drop them, or send one anew. An order key is
//! never left without a message ready.

use std::collections::BTreeMap;
use std::time::Duration;

use amorphos_core::{HostName, Request};
use amorphos_store::{Store, Transaction, sql};
use tokio::sync::oneshot;

use super::reports::Report;
use super::{Entry, Filter, NewMessage, Outbox, Receipt, table};
use crate::base::ids::Purpose;
use crate::base::{Error, ErrorKind, clock};

const PAGE: usize = 500;

impl Outbox {
    /// Sends the dead letter `id` again under a new id, and deletes it. Use this when the receiver has
    /// stored a failure whose cause is mended. It goes last under its order key. One that expired may
    /// have taken effect, and would then do so again. For 7 days, [`trace`](crate::Host::trace) leads
    /// from the old id to the new.
    pub async fn retry_as_new(&self, id: &str) -> Result<Receipt, Error> {
        let not_dead = || {
            Error::new(
                ErrorKind::Invalid,
                format!("no dead letter has the id {id:?}"),
            )
            .with_advice("a pending message may still take effect, so it cannot be sent anew")
        };
        let old = self.show(id).await?.ok_or_else(not_dead)?;
        let (_, new_id) = self.engine().ids.next(Purpose::Stored);
        let message = NewMessage {
            lifetime: self.policy(&old.entry.to).retransmission.give_up_after,
            request: Request::new(old.sender, &new_id, old.entry.to, old.payload),
            order_key: old.entry.order_key,
            idempotency_key: None,
            batch_length: 1,
            delay: Duration::ZERO,
        };
        let mut transaction = self.senders.parts.storage.begin().await?;
        table::lock_order(&mut transaction, message.request.to().host().as_str()).await?;
        let delete = sql("DELETE FROM amorphos_outbox WHERE id = $1 AND state || '' = 'dead'");
        if transaction.execute(delete.bind(id)).await? == 0 {
            return Err(not_dead());
        }
        transaction
            .execute(sql("DELETE FROM amorphos_receipts WHERE id = $1").bind(id))
            .await?;
        let lead = sql("INSERT INTO amorphos_send_keys VALUES ($1, '', $2, $3)");
        let now = self.senders.parts.storage.now().running_seconds();
        let lead = lead.bind(Self::successor_key(id)).bind(&*new_id).bind(now);
        transaction.execute(lead).await?;
        self.write(&mut transaction, vec![message]).await?;
        transaction.commit().await?;
        Ok(Receipt(new_id.into()))
    }

    /// The id that took the place of `id` is kept under this, as if it were an idempotency key.
    pub(crate) fn successor_key(id: &str) -> String {
        format!("\u{1}retried as new\u{1}{id}")
    }

    /// Sends messages again now, dead letters included, and returns how many. They keep their ids,
    /// so a durable action that has stored its failure gives that again. A delay stands.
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
                changed +=
                    (self.change_for_peer(store, peer, &entries, change, filter.dead)).await?;
            }
        }
    }

    async fn change_for_peer(
        &self,
        store: &Store,
        name: &HostName,
        entries: &[&Entry],
        change: Change,
        dead: Option<bool>,
    ) -> Result<u64, Error> {
        let (senders, parts) = (&self.senders, &self.senders.parts);
        let mut ids: Vec<_> = entries.iter().map(|entry| entry.id.clone()).collect();
        let mut transaction = store.begin().await?;
        table::lock_order(&mut transaction, name.as_str()).await?;
        let forget = sql(
            "DELETE FROM amorphos_receipts WHERE id = ANY(ARRAY(SELECT id FROM amorphos_outbox WHERE id = ANY($1)))",
        );
        transaction.execute(forget.bind(ids.clone())).await?;
        let changed = match change {
            Change::Retry => self.revive(&mut transaction, entries).await?,
            Change::Discard => {
                // A dead letter that somebody has retried since it was listed is no longer meant.
                let delete = sql(
                    "DELETE FROM amorphos_outbox WHERE id = ANY($1) AND ($2 = 0 OR state || '' = 'dead') RETURNING id",
                );
                let delete = delete.bind(ids).bind(i64::from(dead == Some(true)));
                let rows = transaction.fetch_all(delete).await?;
                ids = rows
                    .iter()
                    .map(|row| row.get(0))
                    .collect::<Result<_, _>>()?;
                ids.len() as u64
            }
        };
        let keys = entries
            .iter()
            .filter_map(|entry| entry.order_key.clone())
            .collect();
        let (policies, now) = (&parts.policies, parts.storage.now());
        table::release(&mut transaction, name.as_str(), keys, policies, now).await?;
        transaction.commit().await?;

        ids.iter().for_each(|id| parts.waiters.tell(id, None));
        match change {
            Change::Retry => senders.report(name, Report::Hurry),
            Change::Discard => {
                parts.tell_settled(name, &ids);
                let (note, noted) = oneshot::channel();
                let ids = ids.into_iter().map(Into::into).collect();
                senders.report_if_running(name, Report::Gone(ids, Some(note)));
                parts.engine.tasks.until_stopped(noted).await;
            }
        }
        Ok(changed)
    }

    /// Makes messages due. The dead among them get their whole lifetime again, and lose their last
    /// error, so that the history takes the next even if it is the same.
    async fn revive(
        &self,
        transaction: &mut Transaction,
        entries: &[&Entry],
    ) -> Result<u64, Error> {
        let mut by_lifetime: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for entry in entries {
            let strategy = self.policy(&entry.to).retransmission;
            by_lifetime
                .entry(clock::as_millis(strategy.give_up_after))
                .or_default()
                .push(entry.id.clone());
        }
        let (mut changed, now) = (0, self.senders.parts.storage.now());
        for (lifetime, ids) in by_lifetime {
            let update = sql(
                "UPDATE amorphos_outbox SET due_at = COALESCE(not_before, 0), \
                expires_at = CASE WHEN state = 'dead' THEN $2 + CASE WHEN not_before > $3 THEN not_before - $3 ELSE 0 END ELSE expires_at END, \
                last_error = CASE WHEN state <> 'dead' THEN last_error END, \
                state = CASE WHEN state <> 'dead' THEN state WHEN order_key IS NULL THEN 'ready' ELSE 'held' END \
                WHERE id = ANY($1)",
            );
            changed += transaction
                .execute(
                    update
                        .bind(ids)
                        .bind(now.running() + lifetime)
                        .bind(now.steady),
                )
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
