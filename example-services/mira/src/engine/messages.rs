//! What this host's users write. A message is in every inbox here, or in the outbox, by the commit
//! that accepts it.

use amorphos::Failure;

use super::group::Hosted;
use super::rows::now;
use super::state::{Cx, Local, full, seen};
use super::unconfirmed::{self, Target};
use super::{inbox, memberships, remote, search, users};
use crate::service::federation::{self, DELIVER, Delivery};
use crate::service::{Event, Message, Name, Post, Tell};

pub(super) async fn post(cx: &Cx, user: &Local, post: Post) -> Result<(), Failure> {
    let (group, text) = (
        memberships::require(cx, user, &post.group).await?,
        post.text,
    );
    let Some(host) = group.host() else {
        return Hosted::post(cx, &group, &user.name, text).await;
    };
    unconfirmed::make_room(cx, user).await?;
    let post = Post::new(group.clone(), text.clone());
    let receipt = remote::send(cx, &user.name, host, &group, federation::POST, post).await;
    let receipt = receipt.map_err(|error| remote::failure(host, &error))?;
    let mut tx = cx.transaction().await?;
    unconfirmed::note(&mut tx, user, Target::Group(&group), &text, &receipt).await
}

pub(super) async fn tell(cx: &Cx, user: &Local, tell: Tell) -> Result<(), Failure> {
    let to = seen(cx, &tell.to);
    let event_for = |to: &Name| {
        Event::PrivateMessage(Message::new(
            user.name.clone(),
            to.clone(),
            tell.text.clone(),
            now(),
        ))
    };
    let Some(host) = to.host() else {
        let receiver = users::find(cx, &to).await?;
        let event = event_for(&receiver.name);
        let mut tx = cx.transaction().await?;
        users::ensure_row(&mut tx, &receiver).await?;
        return inbox::deliver(cx, &mut tx, vec![user.id, receiver.id], &event).await;
    };
    // Ask first, so that a mistyped name is refused at once and leaves no dead letter.
    let to = match search::describe_foreign(cx, host, &to, remote::OPTIONAL_TIMEOUT).await {
        Ok(found) => found.username,
        Err(failure) if failure.is_retryable() => to.clone(),
        Err(failure) => return Err(failure),
    };
    let event = event_for(&to);
    unconfirmed::make_room(cx, user).await?;
    let delivery = Delivery {
        event: event.renamed(|name| full(cx, name)),
        ticket: None,
    };
    let key = format!("mira private {},{}", user.name, to.local());
    let receipt = cx.send(DELIVER.at(host), &delivery).order_key(key).await?;
    let mut tx = cx.transaction().await?;
    unconfirmed::note(&mut tx, user, Target::User(&to), &tell.text, &receipt).await?;
    inbox::deliver(cx, &mut tx, vec![user.id], &event).await
}
