//! Clearing away what has expired and what removed accounts leave behind, and following up letters.
//!
//! It is an action of this host's own, because only a handler can leave a group and tell the other
//! hosts in one commit.

use std::time::Duration;

use amorphos::store::sql;
use amorphos::{Action, Failure, Host, Service, guard};
use serde::{Deserialize, Serialize};

use super::{Cx, DAY, Engine, Local, inbox, memberships, now, parsed, unconfirmed};
use crate::service::{InGroup, PROTOCOL};

const SWEEP: Action<(), Swept> = Action::new(PROTOCOL, "upkeep", "sweep");
const INTERVAL: Duration = Duration::from_secs(60);
/// The outbox tries for 3 days on the way to a group's host, and as long on the way back.
const UNCONFIRMED_LIFETIME: i64 = 6 * DAY;

#[derive(Serialize, Deserialize)]
struct Swept {
    more: bool,
}

pub(super) fn service(engine: &Engine) -> Service<Engine> {
    let service = Service::with_state("upkeep", engine.clone());
    service.guard(guard::local_only()).action(SWEEP, sweep)
}

pub(crate) async fn keep_up(host: Host) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        while let Ok(Swept { more: true }) = host.call(SWEEP.at(host.name()), &()).await {}
    }
}

async fn sweep(cx: Cx, (): ()) -> Result<Swept, Failure> {
    let store = cx.store()?;
    let removed = sql("SELECT u.id, u.name, m.group_name FROM mira_users u \
        LEFT JOIN mira_memberships m ON m.user_id = u.id \
        WHERE NOT EXISTS (SELECT 1 FROM bridge_accounts a WHERE a.id = u.id) LIMIT 1");
    if let Some(row) = store.fetch_optional(removed).await? {
        let (id, name) = (row.get(0)?, parsed(&row, 1)?);
        match row.get::<Option<String>>(2)? {
            // One group to a transaction, since each takes that group's turn.
            Some(group) => {
                memberships::part(&cx, &Local { id, name }, InGroup::new(group.parse()?)).await?;
            }
            None => forget(&cx, id).await?,
        }
        return Ok(Swept { more: true });
    }
    let expired = [
        sql("DELETE FROM mira_readers WHERE seen_at <= $1").bind(inbox::online_since()),
        sql("DELETE FROM mira_invitations WHERE expires <= $1").bind(now()),
        sql("DELETE FROM mira_unconfirmed WHERE sent_at <= $1").bind(now() - UNCONFIRMED_LIFETIME),
    ];
    for statement in expired {
        store.execute(statement).await?;
    }
    let more = unconfirmed::follow_up(&cx).await?;
    Ok(Swept { more })
}

async fn forget(cx: &Cx, user: i64) -> Result<(), Failure> {
    let mut tx = cx.transaction().await?;
    for statement in [
        "DELETE FROM mira_invitations WHERE name = (SELECT name FROM mira_users WHERE id = $1)",
        "DELETE FROM mira_users WHERE id = $1",
        "DELETE FROM mira_events WHERE user_id = $1",
        "DELETE FROM mira_readers WHERE user_id = $1",
        "DELETE FROM mira_unconfirmed WHERE user_id = $1",
    ] {
        tx.execute(sql(statement).bind(user)).await?;
    }
    Ok(())
}
