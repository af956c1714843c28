//! The commands of a client that has logged in, as actions. Each is answered before the next is
//! read.

use amorphos::Failure;
use amorphos_bridge::Writer;
use futures_util::{StreamExt, stream};

use super::login::Login;
use super::output::{Stop, write};
use crate::codec::{Command, GroupField, Reply, UserField};
use crate::service::*;

/// Groups whose members are asked for at once, since each may wait for another host.
const GROUPS_AT_ONCE: usize = 16;

/// `LS`, and a `G` for each group. One whose host is down is given without its members.
pub(super) async fn confirm_login(login: &Login, writer: &mut Writer) -> Result<(), Stop> {
    send(writer, [Reply::LoginSuccess]).await?;
    // An `E L` now would pass for a failed login.
    let listed = login.call(LIST_GROUPS, ()).await;
    let describe = |Listed { group, .. }| async move {
        let request = ListMembers::names_only(group.clone());
        let members = login.call(LIST_MEMBERS, request).await;
        Group::new(group, members.map(Members::names).unwrap_or_default())
    };
    let groups = stream::iter(listed.map(|listed| listed.groups).unwrap_or_default());
    let mut groups = groups.map(describe).buffered(GROUPS_AT_ONCE);
    while let Some(group) = groups.next().await {
        send(writer, [Reply::Group(group)]).await?;
    }
    Ok(())
}

pub(super) async fn execute(
    login: &Login,
    writer: &mut Writer,
    command: Command,
) -> Result<(), Stop> {
    match command {
        Command::Message(post) => Ok(login.call(POST, post).await?),
        Command::PrivateMessage(tell) => Ok(login.call(TELL, tell).await?),
        Command::Part(group) => Ok(login.call(PART, InGroup::new(group)).await?),
        Command::NewGroup(create) => {
            let accepted = Reply::GroupAccepted(create.group.clone());
            login.call(CREATE, create).await?;
            send(writer, [accepted]).await
        }
        Command::Join(join) => {
            let group = login.call(JOIN, join).await?;
            let joined = Reply::GroupJoined(group.group.clone());
            send(writer, [joined, Reply::Group(group)]).await
        }
        Command::ListGroups => {
            let groups = login.call(LIST_GROUPS, ()).await?.groups;
            send(writer, [Reply::GroupList(groups)]).await
        }
        Command::ListMembers(group) => {
            let request = ListMembers::new(group.clone());
            let members = login.call(LIST_MEMBERS, request).await?.members;
            send(writer, [Reply::MemberList(group, members)]).await
        }
        Command::ListUtilities(group) => {
            let request = InGroup::new(group.clone());
            let workplace = login.call(LIST_UTILITIES, request).await?;
            let list = Reply::UtilityList(group.clone(), workplace.utilities);
            let description = Reply::Description(group, workplace.description);
            send(writer, [list, description]).await
        }
        Command::Utility(message) => {
            let (utility, group) = (message.utility.clone(), message.group.clone());
            let replies = login.call(RUN_UTILITY, message).await?.replies;
            let reply = |words| UtilityMessage::new(utility.clone(), group.clone(), words);
            let replies = replies.into_iter().map(reply);
            send(writer, replies.map(Event::Utility).map(Reply::Event)).await
        }
        Command::QueryUsers(wanted, filter) => {
            let page = |after| {
                let filter = filter.clone();
                login.call(FIND_USERS, UserFilter { after, ..filter })
            };
            search(writer, page, |user| show_user(user, &wanted)).await
        }
        Command::QueryGroups(wanted, filter) => {
            let page = |after| {
                let filter = filter.clone();
                login.call(FIND_GROUPS, GroupFilter { after, ..filter })
            };
            search(writer, page, |group| show_group(group, &wanted)).await
        }
        _ => Err(Failure::forbidden("this connection has already logged in").into()),
    }
}

async fn send(writer: &mut Writer, replies: impl IntoIterator<Item = Reply>) -> Result<(), Stop> {
    let lines: String = replies.into_iter().map(|reply| reply.to_line()).collect();
    write(writer, &lines).await
}

async fn search<T, F: Future<Output = Result<Found<T>, Failure>>>(
    writer: &mut Writer,
    page: impl Fn(Option<i64>) -> F,
    show: impl Fn(T) -> Reply,
) -> Result<(), Stop> {
    let (mut after, mut any) = (None, false);
    loop {
        let Found { found, next } = page(after).await?;
        any |= !found.is_empty();
        send(writer, found.into_iter().map(&show)).await?;
        if next <= after {
            break;
        }
        after = next;
    }
    match any {
        true => Ok(()),
        false => Err(Failure::new("no-match", crate::codec::NO_MATCH).into()),
    }
}

fn show_user(mut user: User, wanted: &[UserField]) -> Reply {
    let shown = |field| wanted.is_empty() || wanted.contains(&field);
    user.email.take_if(|_| !shown(UserField::Email));
    user.first_name.take_if(|_| !shown(UserField::FirstName));
    user.last_name.take_if(|_| !shown(UserField::LastName));
    user.groups.retain(|_| shown(UserField::Groups));
    Reply::User(user)
}

fn show_group(mut group: Group, wanted: &[GroupField]) -> Reply {
    if !wanted.is_empty() && !wanted.contains(&GroupField::Members) {
        group.members.clear();
    }
    Reply::Group(group)
}
