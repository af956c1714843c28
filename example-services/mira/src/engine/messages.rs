//! What this host's users write.

use amorphos::Failure;

use super::group::Hosted;
use super::unconfirmed::{self, Target};
use super::{Cx, Local, full, inbox, memberships, now, remote, search, seen, users};
use crate::service::federation::{self, DELIVER, Delivery};
use crate::service::{Event, Message, Post, Tell};

pub(super) async fn post(cx: &Cx, user: &Local, post: Post) -> Result<(), Failure> {
    let (group, text) = (seen(cx, &post.group), post.text);
    memberships::require(cx, user, &group).await?;
    let Some(host) = group.host() else {
        return Hosted::post(cx, &group, &user.name, text).await;
    };
    unconfirmed::make_room(cx, user).await?;
    let post = Post::new(group.clone(), text.clone());
    let letter = remote::send(cx, &user.name, host, &group, federation::POST, post).await;
    let letter = letter.map_err(|error| remote::failure(host, &error))?;
    let mut tx = cx.transaction().await?;
    unconfirmed::note(&mut tx, user, Target::Group(&group), &text, &letter).await
}

pub(super) async fn tell(cx: &Cx, user: &Local, tell: Tell) -> Result<(), Failure> {
    let to = seen(cx, &tell.to);
    let message = Message::new(user.name.clone(), to.clone(), tell.text.clone(), now());
    let event = Event::PrivateMessage(message);
    let Some(host) = to.host() else {
        let receiver = users::find(cx, &to).await?;
        let mut tx = cx.transaction().await?;
        users::enrol(&mut tx, &receiver).await?;
        return inbox::deliver(cx, &mut tx, vec![user.id, receiver.id], &event).await;
    };
    // Ask first, so that a mistyped name is refused at once and leaves no dead letter.
    if let Err(failure) = search::describe_foreign(cx, host, &to, remote::GLANCING).await
        && !failure.is_retryable()
    {
        return Err(failure);
    }
    unconfirmed::make_room(cx, user).await?;
    let delivery = Delivery {
        event: event.renamed(|name| full(cx, name)),
        ticket: None,
    };
    let key = format!("mira private {},{}", user.name, to.local());
    let letter = cx.send(DELIVER.at(host), &delivery).order_key(key).await?;
    let mut tx = cx.transaction().await?;
    unconfirmed::note(&mut tx, user, Target::User(&to), &tell.text, &letter).await?;
    inbox::deliver(cx, &mut tx, vec![user.id], &event).await
}
