//! When a message has been tried for long enough. Its time starts when it may be sent, so one that is
//! held behind another of its order key does not expire there.
//!
//! The exception is a held message that went out in a run and got no answer. It may have taken effect,
//! so it gets no time beyond the 7 days for which its receiver would know it as a duplicate.

use std::collections::BTreeMap;

use amorphos_core::HostName;
use amorphos_store::{Error, Row, Transaction, sql};

use super::policy::Policies;
use crate::base::clock;
use crate::storage::StoredTime;

/// The most messages that one commit looks at.
pub(super) const MOST_OVERDUE: usize = 1000;

/// Finds a peer's messages whose `expires_at` has come, and moves it on for those that are held.
/// Gives the `seq` of all of them.
pub(super) async fn overdue(
    transaction: &mut Transaction,
    peer: &HostName,
    policies: &Policies,
    now: StoredTime,
) -> Result<Vec<i64>, Error> {
    let query = sql(
        "SELECT seq, protocol, expires_at, state = 'held' FROM amorphos_outbox \
        WHERE host = $1 AND state <> 'dead' AND expires_at <= $2 ORDER BY expires_at LIMIT $3 FOR UPDATE SKIP LOCKED",
    );
    let query = query.bind(peer.as_str()).bind(now.running());
    let mut rows = transaction
        .fetch_all(query.bind(MOST_OVERDUE as i64))
        .await?;
    let all = rows.iter().map(|row| row.get(0)).collect();
    rows.retain(|row| matches!(row.get(3), Ok(true)));
    start_anew(transaction, &rows, policies, now).await?;
    all
}

/// Gives messages their whole time from now on. Each row begins `seq, protocol, expires_at`.
pub(super) async fn start_anew(
    transaction: &mut Transaction,
    rows: &[Row],
    policies: &Policies,
    now: StoredTime,
) -> Result<(), Error> {
    let mut by_end: BTreeMap<i64, Vec<i64>> = BTreeMap::new();
    for row in rows {
        let policy = policies.of(&row.get::<String>(1)?);
        let lifetime = clock::as_millis(policy.retransmission.give_up_after);
        let end = now.running() + lifetime;
        // Most have hardly waited, and are not worth a statement.
        if row.get::<i64>(2)? < end - lifetime / 1000 {
            by_end.entry(end).or_default().push(row.get(0)?);
        }
    }
    // Added to `created_at`, which is wall time, this gives the running time 7 days later.
    let to_forgotten = clock::as_millis(clock::RETENTION) + now.running() - clock::millis();
    for (end, seqs) in by_end {
        let update = sql(
            "UPDATE amorphos_outbox SET expires_at = CASE WHEN attempts = 0 OR created_at + $3 > $2 THEN $2 \
            WHEN created_at + $3 > expires_at THEN created_at + $3 ELSE expires_at END WHERE seq = ANY($1)",
        );
        transaction
            .execute(update.bind(seqs).bind(end).bind(to_forgotten))
            .await?;
    }
    Ok(())
}
