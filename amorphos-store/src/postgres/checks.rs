//! Asking the server, on a session apart, whether it can commit and what became of a statement.
//! Silence alone never counts as an answer.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::pool::{Pool, Purpose, Slot};
use super::session::Backend;
use crate::row::Output;
use crate::{Error, Query, sql};

const CHECK_LIMIT: Duration = Duration::from_secs(3);
const ASK_EVERY: Duration = Duration::from_secs(2);
/// A statement is given up at last when nothing has been learnt of it for this long.
const UNKNOWN_LIMIT: Duration = Duration::from_secs(60);

pub(super) async fn ready(pool: &Pool) -> Result<(), Error> {
    let slot = pool.take(Purpose::Check).await?;
    let trouble = if slot.session.read_only {
        pool.give_back(slot);
        Some("it is read-only, as a standby is; the URL must lead to the primary")
    } else if slot.session.has_standby {
        // A role without privileges sees each standby, but not its state.
        let missing = sql("SELECT NOT EXISTS (SELECT 1 FROM pg_stat_replication
                WHERE sync_state IS NULL OR sync_state IN ('sync', 'quorum'))
            OR EXISTS (SELECT 1 FROM pg_stat_activity
                WHERE wait_event = 'SyncRep' AND query_start < now() - interval '3 seconds')");
        let missing = ask(pool, slot, missing).await?.one()?.get::<bool>(0)?;
        missing.then_some("its synchronous standby is not confirming commits")
    } else {
        pool.give_back(slot);
        None
    };
    trouble.map_or(Ok(()), |trouble| Err(pool.place.unreachable(trouble)))
}

/// Returns once no answer can be expected to the statement that was just sent to `backend`: the
/// server has ended that session, or has had nothing to do for it for `most_idle`.
pub(super) async fn lost(pool: &Pool, backend: Backend, most_idle: Duration, limit: Duration) {
    let sent = Instant::now();
    let mut seen = sent;
    while seen.elapsed() < UNKNOWN_LIMIT.max(limit) {
        sleep(ASK_EVERY).await;
        let Ok(slot) = pool.take(Purpose::Check).await else {
            continue;
        };
        // It may be with another server, which never knew the session.
        if slot.session.read_only {
            pool.give_back(slot);
            continue;
        }
        let idle_for = sql("SELECT CASE WHEN state LIKE 'idle%'
                THEN extract(epoch FROM now() - state_change)::bigint ELSE 0 END
            FROM pg_stat_activity
            WHERE pid = $1 AND COALESCE(extract(epoch FROM backend_start)::bigint, $2) = $2");
        let idle_for = idle_for.bind(backend.pid).bind(backend.started);
        let Ok(answer) = ask(pool, slot, idle_for).await else {
            continue;
        };
        let Some(row) = answer.rows.first() else {
            return;
        };
        let idle_for = Duration::from_secs(row.get(0).map_or(0, i64::unsigned_abs));
        if idle_for.min(sent.elapsed()) > most_idle {
            return;
        }
        seen = Instant::now();
    }
}

async fn ask(pool: &Pool, mut slot: Slot, query: Query) -> Result<Output, Error> {
    let answer = slot.session.ask(query, CHECK_LIMIT, &pool.place).await?;
    pool.give_back(slot);
    Ok(answer)
}
