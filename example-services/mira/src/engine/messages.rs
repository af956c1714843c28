//! What this host's users write.
//!
//! A message for another host is noted as unconfirmed. That bounds what one user can put in the
//! outbox, and shows whether a group's host is telling the truth about what our own users said.

use amorphos::store::{Transaction, sql};
use amorphos::{Failure, HostName};

use super::group::Hosted;
use super::{Cx, Local, full, inbox, memberships, now, remote, search, seen, users};
use crate::service::federation::{self, DELIVER, Delivery};
use crate::service::{Event, Message, Post, Tell};

pub(super) async fn post(cx: &Cx, user: &Local, mut post: Post) -> Result<(), Failure> {
    let group = seen(cx, &post.group);
    memberships::require(cx, user, &group).await?;
    if group.host().is_none() {
        return Hosted::post(cx, &group, &user.name, post.text).await;
    }
    let mut tx = cx.transaction().await?;
    note(cx, &mut tx, user, &group.to_string(), post.text.as_str()).await?;
    post.group = group.clone();
    remote::send(cx, &user.name, &group, federation::POST, post).await
}

pub(super) async fn tell(cx: &Cx, user: &Local, tell: Tell) -> Result<(), Failure> {
    let to = seen(cx, &tell.to);
    let message = Message::new(user.name.clone(), to.clone(), tell.text, now());
    let event = Event::PrivateMessage(message);
    let Some(host) = to.host() else {
        let receiver = users::find(cx, &to).await?;
        let mut tx = cx.transaction().await?;
        users::enrol(&mut tx, &receiver).await?;
        return inbox::deliver(cx, &mut tx, vec![user.id, receiver.id], &event).await;
    };
    // A refusal of the durable message would come too late to tell the user, so ask first.
    let is_up = match search::describe_foreign(cx, host, &to, remote::GLANCING).await {
        Err(failure) if !failure.is_retryable() => return Err(failure),
        answer => answer.is_ok(),
    };
    let mut tx = cx.transaction().await?;
    match is_up {
        true => forget_private(&mut tx, user, host).await?,
        false => note(cx, &mut tx, user, &format!("@{host}"), "").await?,
    }
    inbox::deliver(cx, &mut tx, vec![user.id], &event).await?;
    let delivery = Delivery {
        event: event.renamed(|name| full(cx, name)),
        ticket: None,
    };
    let key = format!("mira private {},{}", user.name, to.local());
    cx.send(DELIVER.at(host), &delivery).order_key(key).await?;
    Ok(())
}

async fn note(
    cx: &Cx,
    tx: &mut Transaction,
    user: &Local,
    target: &str,
    text: &str,
) -> Result<(), Failure> {
    let most = cx.state().settings.waiting_events;
    let count = sql("SELECT COUNT(*) FROM mira_unconfirmed WHERE user_id = $1").bind(user.id);
    if tx.fetch_one(count).await?.get::<i64>(0)? >= most.into() {
        return Err(Failure::overloaded(format!(
            "{most} of this user's messages are waiting for other hosts, which is the limit waiting-events"
        )));
    }
    let insert = sql(
        "INSERT INTO mira_unconfirmed (user_id, target, text, sent_at) VALUES ($1, $2, $3, $4)",
    );
    let insert = insert.bind(user.id).bind(target).bind(text);
    tx.execute(insert.bind(now())).await?;
    Ok(())
}

async fn forget_private(
    tx: &mut Transaction,
    user: &Local,
    host: &HostName,
) -> Result<(), Failure> {
    let delete = sql("DELETE FROM mira_unconfirmed WHERE user_id = $1 AND target = $2");
    let delete = delete.bind(user.id).bind(format!("@{host}"));
    tx.execute(delete).await?;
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
