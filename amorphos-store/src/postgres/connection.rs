//! A session in use, with a deadline on each statement. It goes back to the pool only outside a
//! transaction, and a commit succeeds only if the server confirmed all of it.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::{Instant, timeout};

use super::checks;
use super::pool::{Pool, Purpose, Slot};
use super::session::{IDLE_LIMIT, STATEMENT_LIMIT};
use crate::query::Long;
use crate::row::Output;
use crate::{Error, Query};

/// How long the server keeps a place in the line for a lock. It outlasts the second after which
/// the server looks for deadlocks.
const LOCK_SLICE: Duration = Duration::from_millis(1500);
const LONG_LIMIT: Duration = Duration::from_secs(3600);
/// How much longer than the server's own limit to wait before taking it for gone.
const GRACE: Duration = Duration::from_secs(5);
/// A statement gets another second for each so many bytes of its parameters: 1 Mbit/s.
const SLOWEST_UPLOAD: usize = 128 << 10;

pub(crate) struct Connection {
    pool: Arc<Pool>,
    /// `None` once the session is lost.
    slot: Option<Slot>,
    statement_limit: Duration,
    idle_limit: Duration,
    last_used: Instant,
    in_transaction: bool,
}

impl Connection {
    pub(super) async fn take(pool: &Arc<Pool>) -> Result<Self, Error> {
        Ok(Self {
            slot: Some(pool.take(Purpose::Work).await?),
            pool: Arc::clone(pool),
            statement_limit: STATEMENT_LIMIT,
            idle_limit: IDLE_LIMIT,
            last_used: Instant::now(),
            in_transaction: false,
        })
    }

    pub(super) async fn begin(&mut self) -> Result<(), Error> {
        // Locks only order what is read after them if each statement takes a new snapshot.
        let begin = Query::script("BEGIN ISOLATION LEVEL READ COMMITTED");
        self.send(begin, false).await?;
        self.in_transaction = true;
        Ok(())
    }

    /// Runs a statement that commits nothing.
    pub(crate) async fn run(&mut self, query: Query) -> Result<Output, Error> {
        // The server takes a transaction for idle until the whole of a statement has arrived.
        let (upload, usual) = (upload_time(&query), self.idle_limit);
        if !self.in_transaction || upload < usual / 2 {
            return self.send(query, false).await;
        }
        self.set_idle_limit(usual + upload).await?;
        let output = self.send(query, false).await?;
        self.set_idle_limit(usual).await?;
        Ok(output)
    }

    /// Runs a statement that commits: `COMMIT`, or a write outside a transaction.
    pub(crate) async fn commit(mut self, query: Query) -> Result<Output, Error> {
        let output = self.send(query, true).await?;
        self.in_transaction = false;
        Ok(output)
    }

    /// A statement that waits a while for a lock, and may end without it. A waiter must keep
    /// asking, or a paused replica's would each get the lock in turn and sit on it for `IDLE_LIMIT`.
    pub(crate) fn wait_for_lock(&self, key: i64, began: Instant) -> Result<Query, Error> {
        let limit = self.statement_limit;
        if began.elapsed() >= limit {
            let detail = format!("a lock was not to be had in {limit:?}");
            return Err(self.pool.place.busy(detail));
        }
        Ok(Query::script(format!(
            "DO $$ BEGIN SET LOCAL lock_timeout = {}; PERFORM pg_advisory_xact_lock({key}); \
             SET LOCAL lock_timeout = DEFAULT; EXCEPTION WHEN lock_not_available THEN END $$",
            LOCK_SLICE.as_millis()
        )))
    }

    /// Waits longer from now on, and returns the statement that makes the server do the same.
    pub(crate) fn allow_long(&mut self, what: Long) -> Query {
        let (limit, setting) = match what {
            Long::Statements => (&mut self.statement_limit, "statement_timeout"),
            Long::Pauses => (&mut self.idle_limit, "idle_in_transaction_session_timeout"),
        };
        *limit = LONG_LIMIT;
        set_local(setting, LONG_LIMIT)
    }

    async fn set_idle_limit(&mut self, limit: Duration) -> Result<(), Error> {
        let set = set_local("idle_in_transaction_session_timeout", limit);
        self.send(set, false).await?;
        self.idle_limit = limit;
        Ok(())
    }

    async fn send(&mut self, query: Query, commits: bool) -> Result<Output, Error> {
        let mut slot = self.slot.take().ok_or(Error::Closed)?;
        let overdue = self.in_transaction && self.last_used.elapsed() >= self.idle_limit;
        let awaits_standby = commits && slot.session.has_standby;
        let slack = GRACE + upload_time(&query);
        let (limit, most_idle) = (self.statement_limit + slack, self.idle_limit + slack);

        let (pool, backend) = (Arc::clone(&self.pool), slot.session.backend);
        let mut exchange = Box::pin(async move {
            let answer = tokio::select! {
                biased;
                answer = slot.session.run(query) => answer,
                () = checks::lost(&pool, backend, most_idle, limit) => return None,
            };
            Some((slot, answer))
        });
        let place = &self.pool.place;
        let Ok(outcome) = timeout(limit, &mut exchange).await else {
            // Hanging up would not end a commit that waits for a standby, so it keeps its place.
            tokio::spawn(exchange);
            return Err(place.unreachable(match awaits_standby {
                true => format!("no answer in {limit:?}; its synchronous standby may be down"),
                false => format!("no answer in {limit:?}"),
            }));
        };
        let (slot, outcome) =
            outcome.ok_or_else(|| place.unreachable("the connection went silent"))?;
        self.last_used = Instant::now();
        // A warning is the server's only sign that a commit's wait for a standby was cancelled.
        let is_unconfirmed = awaits_standby && slot.session.warned;
        match outcome.map_err(|fault| place.classify(fault)) {
            // The server's reason for hanging up can be lost with the socket.
            Err(Error::Unreachable { .. }) if overdue => Err(Error::Revoked),
            Err(error @ (Error::Unreachable { .. } | Error::Revoked)) => Err(error),
            Ok(_) if is_unconfirmed => Err(place.unreachable(
                "the wait for its synchronous standby was cancelled, so the change may have been \
                 stored, but would not survive a failover",
            )),
            outcome => {
                self.slot = Some(slot);
                outcome
            }
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let Some(mut slot) = self.slot.take() else {
            return;
        };
        if !self.in_transaction {
            return self.pool.give_back(slot);
        }
        // Failing this the socket is closed, which rolls back too.
        if let Ok(runtime) = Handle::try_current() {
            let pool = Arc::clone(&self.pool);
            runtime.spawn(async move {
                let rollback = slot.session.run(Query::script("ROLLBACK"));
                if let Ok(Ok(_)) = timeout(GRACE, rollback).await {
                    pool.give_back(slot);
                }
            });
        }
    }
}

fn upload_time(query: &Query) -> Duration {
    let bytes: usize = query.values.iter().map(|value| value.0.size()).sum();
    Duration::from_secs((bytes / SLOWEST_UPLOAD) as u64)
}

fn set_local(setting: &str, limit: Duration) -> Query {
    Query::script(format!("SET LOCAL {setting} = {}", limit.as_millis()))
}
