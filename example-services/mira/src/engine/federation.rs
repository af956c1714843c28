//! What this host does when another asks. Each handler first checks whose the names are.

use amorphos::{Failure, Service};

use super::group::{self, Hosted};
use super::state::{Cx, Engine, full, seen};
use super::{group_events, inbox, search, unconfirmed, users, utilities};
use crate::service::federation::*;
use crate::service::{
    Event, Group, InGroup, Join, ListMembers, Members, Message, Name, Post, User, UtilityMessage,
    UtilityReplies, Workplace,
};

pub(super) fn service(engine: &Engine) -> Service<Engine> {
    Service::with_state(SERVICE, engine.clone())
        .guard(engine.config.options.guard())
        .durable_action(JOIN, join)
        .durable_action(PART, part)
        .durable_action(POST, post)
        .durable_action(RUN_UTILITY, run_utility)
        .durable_action(DELIVER, deliver)
        .action(LIST_MEMBERS, list_members)
        .action(LIST_UTILITIES, list_utilities)
        .action(DESCRIBE_USER, describe_user)
        .action(PRESENCE, presence)
}

/// A name that must be the sender's. This host's own users act through sessions instead.
fn theirs(cx: &Cx, name: &Name) -> Result<Name, Failure> {
    let sender = cx.sender().host();
    match name.host() == Some(sender) && !cx.is_local() {
        true => Ok(name.clone()),
        false => Err(Failure::forbidden(format!(
            "{sender} cannot speak for {name}"
        ))),
    }
}

/// A name that must be this host's, which comes back without the host.
fn ours(cx: &Cx, name: &Name) -> Result<Name, Failure> {
    let host = cx.host().name();
    match name.host() == Some(host) {
        true => Ok(seen(cx, name)),
        false => Err(Failure::invalid_payload(format!(
            "{name} does not end with @{host}"
        ))),
    }
}

async fn join(cx: Cx, asked: ForUser<Ticketed<Join>>) -> Result<Group, Failure> {
    let Ticketed { ticket, request } = asked.request;
    let (user, name) = (theirs(&cx, &asked.user)?, ours(&cx, &request.group)?);
    let mut tx = cx.transaction().await?;
    let group = Hosted::lock(&mut tx, &name).await?;
    let group = group.ok_or_else(group::no_such_group)?;
    let invitation = request.invitation.as_ref();
    let admitted = group.admit(&cx, &mut tx, &user, ticket, invitation, false);
    admitted.await?;
    let members = group.describe(&mut tx).await?.members;
    let members = members.iter().map(|member| full(&cx, member));
    Ok(Group::new(request.group, members.collect()))
}

async fn part(cx: Cx, asked: ForUser<Ticketed<InGroup>>) -> Result<(), Failure> {
    let Ticketed { ticket, request } = asked.request;
    let (user, name) = (theirs(&cx, &asked.user)?, ours(&cx, &request.group)?);
    let mut tx = cx.transaction().await?;
    match Hosted::lock(&mut tx, &name).await? {
        Some(group) => group.release(&cx, &mut tx, &user, ticket).await,
        None => Ok(()),
    }
}

async fn post(cx: Cx, ForUser { user, request }: ForUser<Post>) -> Result<(), Failure> {
    let (user, name) = (theirs(&cx, &user)?, ours(&cx, &request.group)?);
    Hosted::post(&cx, &name, &user, request.text).await
}

async fn list_members(cx: Cx, asked: ForUser<ListMembers>) -> Result<Members, Failure> {
    let (user, name) = (theirs(&cx, &asked.user)?, ours(&cx, &asked.request.group)?);
    let group = Hosted::of_member(&cx, &name, &user).await?;
    let mut answer = group.members(&cx, asked.request.presence).await?;
    for member in &mut answer.members {
        member.user = full(&cx, &member.user);
    }
    Ok(answer)
}

async fn list_utilities(cx: Cx, asked: ForUser<InGroup>) -> Result<Workplace, Failure> {
    let (user, name) = (theirs(&cx, &asked.user)?, ours(&cx, &asked.request.group)?);
    utilities::list_here(&cx, &user, &name).await
}

async fn run_utility(cx: Cx, asked: ForUser<UtilityMessage>) -> Result<UtilityReplies, Failure> {
    let (user, name) = (theirs(&cx, &asked.user)?, ours(&cx, &asked.request.group)?);
    utilities::run_here(&cx, &user, &name, &asked.request).await
}

async fn describe_user(cx: Cx, Named { username }: Named) -> Result<User, Failure> {
    let user = search::describe_local(&cx, ours(&cx, &username)?).await?;
    let username = full(&cx, &user.username);
    Ok(User { username, ..user })
}

async fn presence(cx: Cx, request: InGroup) -> Result<Online, Failure> {
    let online = inbox::online_in(&cx, &theirs(&cx, &request.group)?).await?;
    let online = online.iter().map(|user| full(&cx, user)).collect();
    Ok(Online { online })
}

async fn deliver(cx: Cx, Delivery { event, ticket }: Delivery) -> Result<(), Failure> {
    let (group, subject) = match &event {
        Event::PrivateMessage(message) => {
            theirs(&cx, &message.from)?;
            let receiver = users::find(&cx, &ours(&cx, &message.to)?).await?;
            let mut tx = cx.transaction().await?;
            users::ensure_row(&mut tx, &receiver).await?;
            let to = receiver.name.clone();
            let event = Event::PrivateMessage(Message {
                to,
                ..message.clone()
            });
            return inbox::deliver(&cx, &mut tx, vec![receiver.id], &event).await;
        }
        Event::Message(message) => (theirs(&cx, &message.to)?, &message.from),
        Event::Joined(who) | Event::Parted(who) => (theirs(&cx, &who.group)?, &who.user),
        _ => return Err(Failure::invalid_payload("hosts do not send that event")),
    };
    // Without a host, the name would read as that of one of our own users.
    if subject.host().is_none() {
        return Err(Failure::invalid_payload(format!("{subject} has no @host")));
    }
    let event = event.renamed(|name| seen(&cx, name));
    let mut tx = cx.transaction().await?;
    group::lock_name(&mut tx, &group).await?;
    if let Event::Message(message) = &event
        && message.from.host().is_none()
    {
        unconfirmed::confirm(&mut tx, message).await?;
    }
    group_events::receive(&cx, &mut tx, &group, &event, ticket).await
}
