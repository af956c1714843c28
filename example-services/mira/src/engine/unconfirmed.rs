//! Messages that this host's users have written for other hosts, until their fate is known.
//!
//! The notes bound what one user can put in the outbox, let a writer hear of a dead letter, and show
//! whether a group's host is telling the truth about what our own users said. A note outlives its
//! dead letter, which the operator may yet retry, and so bounds those too.

use amorphos::Failure;
use amorphos::outbox::{Receipt, Status};
use amorphos::store::{Query, Row, Transaction, sql};

use super::inbox;
use super::rows::now;
use super::state::{Cx, Local};
use crate::service::{Event, Message, Name, Text};

/// Notes that are looked up in the outbox at one go.
const BATCH: usize = 100;
/// How much of a message is quoted to its writer.
const EXCERPT_CHARS: usize = 40;
/// Marks the `target` of a private message, which must not pass for a group's of the same name.
const PRIVATE: char = '@';

/// Whom a message is for.
pub(super) enum Target<'a> {
    Group(&'a Name),
    User(&'a Name),
}

fn count(user: &Local) -> Query {
    sql("SELECT COUNT(*) FROM mira_unconfirmed WHERE user_id = $1").bind(user.id)
}

fn forget(id: i64) -> Query {
    sql("DELETE FROM mira_unconfirmed WHERE id = $1").bind(id)
}

fn excerpt(text: &str) -> String {
    text.chars().take(EXCERPT_CHARS).collect()
}

async fn status(cx: &Cx, row: &Row) -> Result<Status, Failure> {
    let (outbox, id) = (cx.host().outbox(), row.get::<String>(1)?);
    Ok(outbox.status(&id).await?)
}

/// Fails unless `user` may write one more message. This begins the handler's transaction.
pub(super) async fn make_room(cx: &Cx, user: &Local) -> Result<(), Failure> {
    let (store, most) = (cx.store()?, cx.state().config.waiting_events);
    if store.fetch_one(count(user)).await?.get::<i64>(0)? >= most.into() {
        // Private messages may have arrived since the last sweep.
        let private = sql("SELECT id, letter FROM mira_unconfirmed \
            WHERE user_id = $1 AND target LIKE '@%' AND letter IS NOT NULL ORDER BY id LIMIT $2");
        let private = private.bind(user.id).bind(BATCH as i64);
        for row in store.fetch_all(private).await? {
            if let Status::Answered(_) = status(cx, &row).await? {
                store.execute(forget(row.get(0)?)).await?;
            }
        }
    }
    let mut tx = cx.transaction().await?;
    tx.lock(&format!("mira writer {}", user.id)).await?;
    match tx.fetch_one(count(user)).await?.get::<i64>(0)? < most.into() {
        true => Ok(()),
        false => Err(Failure::overloaded(format!(
            "{most} of this user's messages have not reached other hosts, which is the limit waiting-events"
        ))),
    }
}

/// Notes the message that has `receipt`.
pub(super) async fn note(
    tx: &mut Transaction,
    user: &Local,
    target: Target<'_>,
    text: &Text,
    receipt: &Receipt,
) -> Result<(), Failure> {
    let (target, text) = match target {
        Target::Group(group) => (group.to_string(), text.to_string()),
        Target::User(to) => (format!("{PRIVATE}{to}"), excerpt(text.as_str())),
    };
    let insert = sql(
        "INSERT INTO mira_unconfirmed (user_id, target, text, letter, sent_at, check_at) \
        VALUES ($1, $2, $3, $4, $5, $5)",
    );
    let insert = insert.bind(user.id).bind(target).bind(text);
    tx.execute(insert.bind(receipt.id()).bind(now())).await?;
    Ok(())
}

/// Ticks off a message that comes back from its group, and fails if our user never wrote it.
pub(super) async fn confirm(tx: &mut Transaction, message: &Message) -> Result<(), Failure> {
    let delete = sql("DELETE FROM mira_unconfirmed WHERE id = (\
        SELECT w.id FROM mira_unconfirmed w JOIN mira_users u ON u.id = w.user_id \
        WHERE u.name = $1 AND w.target = $2 AND w.text = $3 ORDER BY w.id LIMIT 1)");
    let delete = delete.bind(&message.from).bind(&message.to);
    match tx.execute(delete.bind(message.text.as_str())).await? {
        0 => Err(Failure::forbidden(format!(
            "{} did not write that to {}",
            message.from, message.to
        ))),
        _ => Ok(()),
    }
}

/// Looks up some messages in the outbox, tells the writers of those that failed, and says whether more are due.
pub(super) async fn follow_up(cx: &Cx) -> Result<bool, Failure> {
    let due = sql(
        "SELECT id, letter, user_id, target, text, sent_at FROM mira_unconfirmed \
        WHERE check_at <= $1 ORDER BY check_at, id LIMIT $2",
    );
    let due = due.bind(now()).bind(BATCH as i64);
    let mut found = Vec::new();
    for row in cx.store()?.fetch_all(due).await? {
        found.push((status(cx, &row).await?, row));
    }
    if found.is_empty() {
        return Ok(false);
    }
    let (mut tx, mut notices) = (cx.transaction().await?, Vec::new());
    tx.lock("mira follow-up").await?;
    for (status, row) in &found {
        let (id, target): (i64, String) = (row.get(0)?, row.get(3)?);
        let close = sql(
            "UPDATE mira_unconfirmed SET letter = NULL, check_at = NULL \
            WHERE id = $1 AND letter IS NOT NULL",
        );
        let change = match status {
            Status::Pending => {
                // Less and less often, so that a long outage costs little.
                let wait = ((now() - row.get::<i64>(5)?) / 4).clamp(30, 3600);
                let later = sql("UPDATE mira_unconfirmed SET check_at = $2 \
                    WHERE id = $1 AND letter IS NOT NULL");
                later.bind(id).bind(now() + wait)
            }
            Status::Answered(_) if target.starts_with(PRIVATE) => forget(id),
            _ => close.bind(id),
        };
        // Another replica may have got there first.
        let is_news = tx.execute(change).await? > 0;
        if is_news && matches!(status, Status::Dead { .. } | Status::Unknown) {
            let to = target.trim_start_matches(PRIVATE);
            let start = excerpt(&row.get::<String>(4)?);
            let notice = format!("{to} refused or never confirmed your message: {start}");
            notices.push((row.get::<i64>(2)?, Event::Notice(notice.parse()?)));
        }
    }
    // Users' rows are locked last, and by id.
    notices.sort_by_key(|(user, _)| *user);
    for (user, notice) in notices {
        inbox::deliver(cx, &mut tx, vec![user], &notice).await?;
    }
    Ok(found.len() == BATCH)
}
