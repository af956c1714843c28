//! Each user's numbered events, and the sessions that are reading them.
//!
//! A number comes from the user's row, which stays locked until the commit. A serial would not do:
//! on PostgreSQL a lower one can commit after a higher one has been read.

use std::collections::BTreeMap;

use amorphos::store::{Query, Transaction, sql};
use amorphos::{Failure, HostName};
use amorphos_bridge::Session;

use super::retention;
use super::rows::{first_column, now, parsed};
use super::state::{Cx, Local};
use crate::limits::{PAGE, PRESENCE};
use crate::service::{Event, Fetched, Name, Numbered, WAKE, Wake, no_session};

/// Seconds after which a fetch renews a session's presence.
const HEARTBEAT: i64 = 20;
const SESSIONS_PER_WAKE: usize = 1000;

/// A reader that was seen after this is online.
pub(super) fn online_since() -> i64 {
    now() - PRESENCE.as_secs().cast_signed()
}

/// Adds `event` for each of `users`, drops what that pushes past the bound, and wakes their sessions.
pub(super) async fn deliver(
    cx: &Cx,
    tx: &mut Transaction,
    users: Vec<i64>,
    event: &Event,
) -> Result<(), Failure> {
    if users.is_empty() {
        return Ok(());
    }
    let of_users = |text| sql(text).bind(users.clone());
    let lock = of_users("SELECT id FROM mira_users WHERE id = ANY($1) ORDER BY id FOR UPDATE");
    tx.fetch_all(lock).await?;
    let count = of_users("UPDATE mira_users SET last_event = last_event + 1 WHERE id = ANY($1)");
    tx.execute(count).await?;
    let event = serde_json::to_string(event).map_err(|_| Failure::internal())?;
    let insert = of_users(
        "INSERT INTO mira_events SELECT id, last_event, $2 FROM mira_users WHERE id = ANY($1)",
    );
    tx.execute(insert.bind(event)).await?;
    let trim = of_users(
        "DELETE FROM mira_events WHERE ctid = ANY(ARRAY(SELECT \
        (SELECT e.ctid FROM mira_events e WHERE e.user_id = u.id AND e.number = u.last_event - $2) \
        FROM mira_users u WHERE u.id = ANY($1)))",
    );
    let most = i64::from(cx.state().config.waiting_events);
    tx.execute(trim.bind(most)).await?;

    let readers =
        of_users("SELECT host, session FROM mira_readers WHERE user_id = ANY($1) AND seen_at > $2");
    let mut by_host: BTreeMap<HostName, Vec<String>> = BTreeMap::new();
    for row in tx.fetch_all(readers.bind(online_since())).await? {
        let sessions = by_host.entry(parsed(&row, 0)?).or_default();
        sessions.push(row.get(1)?);
    }
    let host = cx.host().clone();
    cx.after_commit(move || {
        for (listener, sessions) in by_host {
            for sessions in sessions.chunks(SESSIONS_PER_WAKE) {
                _ = host.notify(WAKE.at(&listener), &Wake::new(sessions.to_vec()));
            }
        }
    });
    Ok(())
}

fn note_reader(session: &Session, last_read: i64) -> Query {
    let upsert = sql("INSERT INTO mira_readers VALUES ($1, $2, $3, $4, $5) \
        ON CONFLICT (session) DO UPDATE SET last_read = $4, seen_at = $5");
    let upsert = upsert.bind(session.id()).bind(session.account());
    let upsert = upsert.bind(session.host().as_str());
    upsert.bind(last_read).bind(now())
}

/// Locks the user's row, and gives the numbers of the last event and of the last one read.
async fn lock_counters(tx: &mut Transaction, user: &Local) -> Result<(i64, i64), Failure> {
    let query = sql("SELECT last_event, last_read FROM mira_users WHERE id = $1 FOR UPDATE");
    let row = tx.fetch_optional(query.bind(user.id)).await?;
    let row = row.ok_or_else(no_session)?;
    Ok((row.get(0)?, row.get(1)?))
}

/// Gives the number after which a new session reads.
pub(super) async fn begin_reading(
    tx: &mut Transaction,
    session: &Session,
    wanted: Option<i64>,
) -> Result<i64, Failure> {
    let (last_event, last_read) = lock_counters(tx, &Local::of(session)?).await?;
    // 0 is taken at its word: what was acknowledged may have been lost with a connection.
    let known = wanted.filter(|after| (0..=last_event).contains(after));
    let after = known.unwrap_or(last_read);
    tx.execute(note_reader(session, after)).await?;
    Ok(after)
}

pub(super) async fn end_reading(tx: &mut Transaction, session: &Session) -> Result<(), Failure> {
    let delete = sql("DELETE FROM mira_readers WHERE session = $1");
    tx.execute(delete.bind(session.id())).await?;
    Ok(())
}

pub(super) async fn fetch(cx: &Cx, session: &Session, after: i64) -> Result<Fetched, Failure> {
    let (store, user) = (cx.store()?, Local::of(session)?);
    let fresh = sql("SELECT 1 FROM mira_readers WHERE session = $1 AND seen_at > $2");
    let fresh = fresh.bind(session.id()).bind(now() - HEARTBEAT);
    if store.fetch_optional(fresh).await?.is_none() {
        store.execute(note_reader(session, after)).await?;
    }
    let query = sql("SELECT number, event FROM mira_events \
        WHERE user_id = $1 AND number > $2 ORDER BY number LIMIT $3");
    let query = query.bind(user.id).bind(after).bind(PAGE as i64 + 1);
    let rows = store.fetch_all(query).await?;
    let (mut events, mut previous) = (Vec::new(), after);
    for row in rows.iter().take(PAGE) {
        let (number, event): (i64, String) = (row.get(0)?, row.get(1)?);
        let event = serde_json::from_str(&event).map_err(|_| Failure::internal())?;
        events.extend(Numbered::gap(previous, number));
        events.push(Numbered::new(number, event));
        previous = number;
    }
    Ok(Fetched::new(events, rows.len() > PAGE))
}

pub(super) async fn acknowledge(cx: &Cx, session: &Session, through: i64) -> Result<(), Failure> {
    let (mut tx, user) = (cx.transaction().await?, Local::of(session)?);
    let (last_event, last_read) = lock_counters(&mut tx, &user).await?;
    let through = through.min(last_event);
    if through > last_read {
        let update = sql("UPDATE mira_users SET last_read = $2 WHERE id = $1").bind(user.id);
        tx.execute(update.bind(through)).await?;
        retention::mark(&mut tx, user.id, through).await?;
    }
    tx.execute(note_reader(session, through)).await?;
    Ok(())
}

/// This host's users who are in `group` and online.
pub(super) async fn online_in(cx: &Cx, group: &Name) -> Result<Vec<Name>, Failure> {
    let query = sql(
        "SELECT u.name FROM mira_memberships m JOIN mira_users u ON u.id = m.user_id \
        WHERE m.group_name = $1 AND m.state <> 'asked' \
        AND EXISTS (SELECT 1 FROM mira_readers r WHERE r.user_id = u.id AND r.seen_at > $2)",
    );
    let query = query.bind(group).bind(online_since());
    first_column(&cx.store()?.fetch_all(query).await?)
}
