//! How long events are kept once they have been written to a client.
//!
//! What reached a socket may never have reached its client, so they stay for a week, for a client
//! that counts to ask for again. The limit `waiting-events` holds all the same.

use amorphos::Failure;
use amorphos::store::{Store, Transaction, sql};

use super::rows::{DAY, now};

const KEPT_DAYS: i64 = 7;
/// These many of the last that were read stay for longer.
const KEPT_EVENTS: i64 = 100;
const BATCH: usize = 20;

/// Notes that `user` has read up to `last_read` by today.
pub(super) async fn mark(tx: &mut Transaction, user: i64, last_read: i64) -> Result<(), Failure> {
    let upsert = sql("INSERT INTO mira_read_marks VALUES ($1, $2, $3) \
        ON CONFLICT (user_id, day) DO UPDATE SET last_read = $3");
    tx.execute(upsert.bind(user).bind(now() / DAY).bind(last_read))
        .await?;
    Ok(())
}

/// Deletes some of what was read long enough ago, and says whether there may be more.
pub(super) async fn expire(store: &Store) -> Result<bool, Failure> {
    // A session that has gone back is waited for.
    let due = sql(
        "SELECT user_id, day, last_read FROM mira_read_marks m WHERE day < $1 \
        AND (SELECT 1 FROM mira_readers r WHERE r.user_id = m.user_id AND r.last_read < m.last_read LIMIT 1) IS NULL \
        ORDER BY day LIMIT $2",
    );
    let due = store
        .fetch_all(due.bind(now() / DAY - KEPT_DAYS).bind(BATCH as i64))
        .await?;
    for mark in &due {
        let (user, day, last_read): (i64, i64, i64) = (mark.get(0)?, mark.get(1)?, mark.get(2)?);
        let mut tx = store.begin().await?;
        tx.fetch_all(sql("SELECT id FROM mira_users WHERE id = $1 FOR UPDATE").bind(user))
            .await?;
        let events = sql("DELETE FROM mira_events WHERE user_id = $1 AND number <= $2");
        tx.execute(events.bind(user).bind(last_read - KEPT_EVENTS))
            .await?;
        let mark = sql("DELETE FROM mira_read_marks WHERE user_id = $1 AND day = $2");
        tx.execute(mark.bind(user).bind(day)).await?;
        tx.commit().await?;
    }
    Ok(due.len() == BATCH)
}
