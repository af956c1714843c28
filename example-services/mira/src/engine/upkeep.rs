//! Clearing away what has expired and what removed accounts leave behind, and following up sends.
//!
//! It is an action of this host's own, because only a handler can leave a group and tell the other
//! hosts in one commit.

use std::time::Duration;

use amorphos::store::sql;
use amorphos::{Action, Failure, Host, Service, guard};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rows::{DAY, now};
use super::state::{Cx, Engine, Local};
use super::{inbox, memberships, retention, unconfirmed};
use crate::service::{InGroup, PROTOCOL};

const SWEEP: Action<Round, Round> = Action::new(PROTOCOL, "upkeep", "sweep")
    .described("Removes what has expired. The engine calls it by itself.");
const CLEAR: Action<Leftover, ()> = Action::new(PROTOCOL, "upkeep", "clear")
    .described("Clears what a removed account left. The engine calls it by itself.");
const INTERVAL: Duration = Duration::from_secs(60);
/// The outbox tries for 3 days on the way to a group's host, and as long on the way back.
const UNCONFIRMED_LIFETIME: i64 = 6 * DAY;

/// How far a round of sweeps has come.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
struct Round {
    /// Whether there is more to sweep.
    more: bool,
    /// Leftovers that could not be cleared. They are passed over until the next round.
    stuck: u32,
}

/// One membership of a removed account or, once it has none, the rest of it.
#[derive(Serialize, Deserialize, JsonSchema)]
struct Leftover {
    id: i64,
    name: String,
    group: Option<String>,
}

pub(super) fn service(engine: &Engine) -> Service<Engine> {
    Service::with_state("upkeep", engine.clone())
        .guard(guard::local_only())
        .action(SWEEP, sweep)
        .action(CLEAR, clear)
}

pub(crate) async fn run_upkeep(host: Host) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        let mut round = Round::default();
        loop {
            match host.call(SWEEP.at(host.name()), &round).await {
                Ok(next) if next.more => round = next,
                Ok(_) => break,
                Err(error) => {
                    tracing::warn!(%error, "cannot sweep Mira's tables");
                    break;
                }
            }
        }
    }
}

async fn sweep(cx: Cx, Round { mut stuck, .. }: Round) -> Result<Round, Failure> {
    let store = cx.store()?;
    let removed = sql("SELECT u.id, u.name, m.group_name FROM mira_users u \
        LEFT JOIN mira_memberships m ON m.user_id = u.id \
        WHERE NOT EXISTS (SELECT 1 FROM bridge_accounts a WHERE a.id = u.id) \
        ORDER BY u.id, m.ticket LIMIT 1 OFFSET $1");
    if let Some(row) = store.fetch_optional(removed.bind(i64::from(stuck))).await? {
        let leftover = Leftover {
            id: row.get(0)?,
            name: row.get(1)?,
            group: row.get(2)?,
        };
        if let Err(error) = cx.call(CLEAR.at(cx.host().name()), &leftover).await {
            let Leftover { name, group, .. } = leftover;
            tracing::warn!(%error, name, ?group, "cannot clear away a removed Mira account");
            stuck += 1;
        }
        return Ok(Round { more: true, stuck });
    }
    let expired = [
        sql("DELETE FROM mira_readers WHERE seen_at <= $1").bind(inbox::online_since()),
        sql("DELETE FROM mira_invitations WHERE expires <= $1").bind(now()),
        sql("DELETE FROM mira_unconfirmed WHERE sent_at <= $1").bind(now() - UNCONFIRMED_LIFETIME),
    ];
    for statement in expired {
        store.execute(statement).await?;
    }
    let more = retention::expire(store).await? | unconfirmed::follow_up(&cx).await?;
    Ok(Round { more, stuck })
}

/// An action of its own, so that it locks one group and a failure undoes nothing else.
async fn clear(cx: Cx, Leftover { id, name, group }: Leftover) -> Result<(), Failure> {
    let Some(group) = group else {
        return forget(&cx, id).await;
    };
    let name = name.parse()?;
    memberships::part(&cx, &Local { id, name }, InGroup::new(group.parse()?)).await
}

async fn forget(cx: &Cx, user: i64) -> Result<(), Failure> {
    let mut tx = cx.transaction().await?;
    for statement in [
        // Once a later account of that name has a row, the invitations are its own.
        "DELETE FROM mira_invitations WHERE name = (SELECT name FROM mira_users WHERE id = $1) \
        AND NOT EXISTS (SELECT 1 FROM mira_users u WHERE u.name = mira_invitations.name AND u.id > $1)",
        "DELETE FROM mira_users WHERE id = $1",
        "DELETE FROM mira_events WHERE user_id = $1",
        "DELETE FROM mira_readers WHERE user_id = $1",
        "DELETE FROM mira_read_marks WHERE user_id = $1",
        "DELETE FROM mira_unconfirmed WHERE user_id = $1",
    ] {
        tx.execute(sql(statement).bind(user)).await?;
    }
    Ok(())
}
