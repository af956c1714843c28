//! One commit for one peer: it stores what has become of some messages, and leases the next. Its
//! statements keep the rule of [`table`].

use amorphos_core::{Address, HostName, Request, Sender};
use amorphos_store::{Error, Query, Row, Transaction, Value, sql};

use super::expiry;
use super::message::ServiceName;
use super::outcomes::{Cause, Outcomes};
use super::pacing::{Claim, Committed, LEASE, Round};
use super::policy::Policies;
use super::service_pace::FEWEST_BYTES;
use super::table;
use super::throttle::RETRY;
use super::tries;
use crate::base::clock;
use crate::storage::StoredTime;

/// Roughly what a message adds to a run beside its payload.
const ENVELOPE_BYTES: usize = 200;

/// Sets `last_error` to `$3`, and puts the line `$4` in the history. After ten tries only a new error
/// goes there, so that a long outage does not push out how it began.
macro_rules! set_error {
    () => {
        "history = CASE WHEN last_error = $3 AND attempts > 10 THEN history ELSE \
        substr(attempts || $4 || COALESCE(history, ''), 1, 4000) END, last_error = $3"
    };
}

/// Ends a statement about the ids `$2` of the peer `$1`. `|| ''` hides the other columns from the
/// planner, which might otherwise walk the peer's whole backlog in place of looking up the ids.
macro_rules! of_pending_ids {
    () => {
        " WHERE id = ANY($2) AND host || '' = $1 AND state || '' <> 'dead' RETURNING id, order_key, ''"
    };
}

/// What [`PeerRows::read`] takes.
macro_rules! returning_claimed {
    () => {
        " RETURNING seq, id, attempts, sender_protocol, sender_service, protocol, service, action, payload, traceparent"
    };
}

/// One peer's messages, within a transaction.
pub(super) struct PeerRows<'a> {
    pub(super) transaction: &'a mut Transaction,
    pub(super) us: &'a HostName,
    pub(super) peer: &'a HostName,
    pub(super) policies: &'a Policies,
    /// What carried the tries whose outcomes are stored.
    pub(super) link: Option<&'a str>,
    pub(super) now: StoredTime,
}

struct Changed {
    id: String,
    order_key: Option<String>,
    /// What its receipt keeps, if it has left the outbox.
    history: String,
}

pub(super) struct Claimed {
    seq: i64,
    pub(super) request: Request,
    pub(super) attempts: u32,
}

/// One message, or several of one order key, in order.
pub(super) type Run = Vec<Claimed>;

fn ids(changed: Vec<Changed>) -> Vec<String> {
    changed.into_iter().map(|changed| changed.id).collect()
}

impl PeerRows<'_> {
    pub(super) async fn perform(
        &mut self,
        round: &Round,
        outcomes: &Outcomes,
        takes_runs: bool,
    ) -> Result<(Committed, Vec<Run>), Error> {
        table::lock_order(self.transaction, self.peer.as_str()).await?;
        let mut found = self.settle(outcomes, round.expire).await?;
        if !round.renew.is_empty() {
            let renew = self.about(
                concat!("UPDATE amorphos_outbox SET due_at = $3", of_pending_ids!()),
                &round.renew,
            );
            found.renewed = ids(self.change(renew.bind(self.lease_end())).await?);
        }
        let mut runs = Vec::new();
        for claim in &round.claims {
            runs.extend(self.claim(claim, takes_runs).await?);
        }
        found.has_claimed = !runs.is_empty();
        let due = table::read_due(self.transaction.fetch_all(table::due_at(self.peer)).await?)?;
        found.due = due
            .into_iter()
            .map(|due| (due.service, clock::from_millis(due.at - self.now.steady)))
            .collect();
        Ok((found, runs))
    }

    fn lease_end(&self) -> i64 {
        self.now.steady + clock::as_millis(LEASE)
    }

    fn about(&self, statement: &'static str, ids: &[String]) -> Query {
        sql(statement).bind(self.peer.as_str()).bind(ids.to_vec())
    }

    /// For a statement with `set_error!`.
    fn failed(&self, statement: &'static str, ids: &[String], cause: &Cause) -> Query {
        let line = tries::line(self.link, cause.code.as_deref(), &cause.text);
        self.about(statement, ids).bind(&cause.text).bind(line)
    }

    async fn change(&mut self, statement: Query) -> Result<Vec<Changed>, Error> {
        let rows = self.transaction.fetch_all(statement).await?;
        rows.iter()
            .map(|row| {
                Ok(Changed {
                    id: row.get(0)?,
                    order_key: row.get(1)?,
                    history: row.get(2)?,
                })
            })
            .collect()
    }

    /// Writes the outcomes, ends what has expired if asked to, and releases what waited on either.
    async fn settle(&mut self, outcomes: &Outcomes, expire: bool) -> Result<Committed, Error> {
        let (mut answered, mut dead) = (Vec::new(), Vec::new());
        if !outcomes.answered.is_empty() {
            // One that an earlier answer made a dead letter stays so.
            let remove = "DELETE FROM amorphos_outbox WHERE id = ANY($2) AND host || '' = $1 \
                AND (SELECT 1 FROM amorphos_receipts WHERE amorphos_receipts.id = amorphos_outbox.id) IS NULL \
                RETURNING id, order_key, created_at || '\t' || host || '/' || protocol || '/' || service || '/' || action \
                || '\n' || attempts || $3 || COALESCE(history, '')";
            let line = tries::line(self.link, Some(tries::OK), "");
            answered = self
                .change(self.about(remove, &outcomes.answered).bind(line))
                .await?;
        }
        for (reason, ids) in &outcomes.dead {
            let mark = concat!(
                "UPDATE amorphos_outbox SET state = 'dead', ",
                set_error!(),
                of_pending_ids!()
            );
            dead.extend(self.change(self.failed(mark, ids, reason)).await?);
        }
        self.keep_answers(outcomes, answered.iter().chain(&dead))
            .await?;
        for ((error, attempts), ids) in &outcomes.again {
            let due = attempts.map_or(0, |attempts| {
                self.now.steady + clock::as_millis(RETRY.after(attempts))
            });
            let retry = concat!(
                "UPDATE amorphos_outbox SET due_at = $5, ",
                set_error!(),
                of_pending_ids!()
            );
            self.change(self.failed(retry, ids, error).bind(due))
                .await?;
        }
        if !outcomes.untried.is_empty() {
            let put_back = concat!(
                "UPDATE amorphos_outbox SET due_at = 0, attempts = attempts - 1",
                of_pending_ids!()
            );
            self.change(self.about(put_back, &outcomes.untried)).await?;
        }
        let (peer, policies, now) = (self.peer, self.policies, self.now);
        let overdue = match expire {
            true => expiry::overdue(self.transaction, peer, policies, now).await?,
            false => Vec::new(),
        };
        let more_expired = overdue.len() == expiry::MOST_OVERDUE;
        if !overdue.is_empty() {
            dead.extend(self.mark_expired(overdue).await?);
        }
        let keys = answered
            .iter()
            .chain(&dead)
            .filter_map(|ended| ended.order_key.clone());
        table::release(
            self.transaction,
            peer.as_str(),
            keys.collect(),
            policies,
            now,
        )
        .await?;
        Ok(Committed {
            answered: ids(answered),
            dead: ids(dead),
            more_expired,
            ..Committed::default()
        })
    }

    /// Only for what really ended: a repeat, or another peer's id, changes nothing.
    async fn keep_answers(
        &mut self,
        outcomes: &Outcomes,
        ended: impl Iterator<Item = &Changed>,
    ) -> Result<(), Error> {
        let now = self.now.running_seconds();
        let row = |Changed { id, history, .. }: &Changed| {
            let (answer, _) = outcomes.answers.get(id)?;
            Some(vec![
                Value::from(id),
                now.into(),
                answer.as_str().into(),
                history.into(),
            ])
        };
        let rows = ended.filter_map(row).collect();
        self.transaction
            .insert(
                "amorphos_receipts",
                &["id", "stored_at", "payload", "history"],
                rows,
            )
            .await
    }

    /// Makes dead letters of the `overdue` messages that have been given no more time.
    async fn mark_expired(&mut self, overdue: Vec<i64>) -> Result<Vec<Changed>, Error> {
        let statement = sql("UPDATE amorphos_outbox SET state = 'dead', \
            last_error = $3 || COALESCE('; the last error was: ' || last_error, '') \
            WHERE seq = ANY($1) AND expires_at + 0 <= $2 RETURNING id, order_key, ''");
        let statement = statement.bind(overdue).bind(self.now.running());
        self.change(statement.bind(table::EXPIRED)).await
    }

    /// Leases due messages, each with those held behind it as far as there is room. They add up to
    /// the claim's bytes, and one message more at most. Those due longest come first, so that a large
    /// one which keeps failing does not take the room each time.
    async fn claim(&mut self, claim: &Claim, takes_runs: bool) -> Result<Vec<Run>, Error> {
        let statement = sql(concat!(
            "UPDATE amorphos_outbox SET due_at = $6, attempts = attempts + 1 WHERE seq = ANY(ARRAY(\
            SELECT seq FROM (SELECT seq, SUM(bytes) OVER (ORDER BY due_at, seq) - bytes AS earlier FROM (\
                SELECT seq, due_at, bytes FROM amorphos_outbox WHERE host = $1 AND protocol = $2 AND service = $3 AND state = 'ready' \
                AND due_at <= $4 AND expires_at + 0 > $5 ORDER BY due_at, seq LIMIT $7 FOR UPDATE SKIP LOCKED\
            ) AS due) AS sized WHERE earlier < $8))",
            returning_claimed!(),
            ", (SELECT order_key FROM amorphos_outbox AS held WHERE held.host = amorphos_outbox.host \
                AND held.order_key = amorphos_outbox.order_key AND held.state = 'held' ORDER BY held.seq LIMIT 1)"
        ));
        let ServiceName { protocol, service } = &claim.service;
        let statement = statement
            .bind(self.peer.as_str())
            .bind(protocol.as_str())
            .bind(service.as_str());
        let statement = statement
            .bind(self.now.steady)
            .bind(self.now.running())
            .bind(self.lease_end());
        let rows = self
            .transaction
            .fetch_all(
                statement
                    .bind(claim.messages as i64)
                    .bind(claim.bytes as i64),
            )
            .await?;
        let heads = rows
            .iter()
            .map(|row| Ok((self.read(row)?, row.get::<Option<String>>(10)?)));
        let mut heads = heads.collect::<Result<Vec<_>, Error>>()?;
        heads.sort_unstable_by_key(|(head, _)| head.seq);

        let size = |head: &Claimed| head.request.payload().as_str().len();
        let keys = heads.iter().filter(|(_, key)| key.is_some()).count().max(1);
        let messages =
            (claim.messages.saturating_sub(heads.len()) / keys).min(claim.run_length - 1);
        let bytes = claim
            .bytes
            .saturating_sub(heads.iter().map(|(head, _)| size(head)).sum())
            / keys;
        let mut runs = Vec::new();
        for (head, key) in heads {
            let bytes = bytes.min(FEWEST_BYTES.saturating_sub(size(&head)));
            let mut run = vec![head];
            if let Some(key) = key.filter(|_| takes_runs && messages > 0 && bytes > 0) {
                run.extend(self.claim_held(&key, messages, bytes).await?);
            }
            runs.push(run);
        }
        Ok(runs)
    }

    /// Leases the next messages of an order key, leaving none out. They stay held.
    async fn claim_held(
        &mut self,
        key: &str,
        most: usize,
        mut bytes: usize,
    ) -> Result<Vec<Claimed>, Error> {
        let query = sql(
            "SELECT seq, bytes, COALESCE(not_before, 0), expires_at FROM amorphos_outbox \
            WHERE host = $1 AND order_key = $2 AND state = 'held' ORDER BY seq LIMIT $3",
        );
        let mut next = Vec::new();
        for row in self
            .transaction
            .fetch_all(query.bind(self.peer.as_str()).bind(key).bind(most as i64))
            .await?
        {
            let number = |index| row.get::<i64>(index);
            let size = number(1)? as usize + ENVELOPE_BYTES;
            if size > bytes || number(2)? > self.now.steady || number(3)? <= self.now.running() {
                break;
            }
            bytes -= size;
            next.push(number(0)?);
        }
        let lease = sql(concat!(
            "UPDATE amorphos_outbox SET due_at = $2, attempts = attempts + 1 WHERE seq = ANY($1)",
            returning_claimed!()
        ));
        let rows = self
            .transaction
            .fetch_all(lease.bind(next).bind(self.lease_end()))
            .await?;
        let mut claimed = rows
            .iter()
            .map(|row| self.read(row))
            .collect::<Result<Vec<_>, _>>()?;
        claimed.sort_unstable_by_key(|claimed| claimed.seq);
        Ok(claimed)
    }

    fn read(&self, row: &Row) -> Result<Claimed, Error> {
        let text = |index| row.get::<String>(index);
        let sender = Sender::new(self.us.clone(), &text(3)?, &text(4)?);
        let to = Address::new(self.peer.clone(), &text(5)?, &text(6)?, &text(7)?);
        let mut request = Request::new(sender, &text(1)?, to, table::payload(&text(8)?)?);
        request.set_trace_context(
            row.get::<Option<String>>(9)?
                .and_then(|text| text.parse().ok()),
        );
        Ok(Claimed {
            seq: row.get(0)?,
            request,
            attempts: u32::try_from(row.get::<i64>(2)?).unwrap_or(u32::MAX),
        })
    }
}
