//! Which groups this host's users are in, wherever those are.
//!
//! A membership is `asked` for, `granted` once the group's host has answered, and `live` from the
//! place in the group's events where the user joins. Only a live one receives events.

use amorphos::Failure;
use amorphos::store::{Query, Row, Transaction, sql};

use super::group::{self, Hosted, not_a_member};
use super::rows::{check_room, parsed};
use super::state::{Cx, Local, full, seen};
use super::{inbox, names, remote};
use crate::service::federation::{self, Ticketed};
use crate::service::*;

/// The Unicode forms of a group's name that another host is asked for.
const SPELLINGS_TRIED: usize = 6;

/// Comes before any group's lock, in a transaction that adds a membership.
pub(super) async fn lock_all(tx: &mut Transaction) -> Result<(), Failure> {
    Ok(tx.lock("mira memberships").await?)
}

fn ticket_of(user: &Local, group: &Name) -> Query {
    let query = sql("SELECT ticket, state FROM mira_memberships \
        WHERE user_id = $1 AND group_name = $2");
    query.bind(user.id).bind(group)
}

/// The stored name of the group that `typed` names. It fails unless `user` is in that group.
pub(super) async fn require(cx: &Cx, user: &Local, typed: &Name) -> Result<Name, Failure> {
    let group = names::group(cx, user.id, typed).await?;
    match cx.store()?.fetch_optional(ticket_of(user, &group)).await? {
        Some(row) if row.get::<String>(1)? != "asked" => Ok(group),
        _ => Err(not_a_member()),
    }
}

/// Records that `user` wants to be in `group`, and gives the ticket.
async fn ask(
    cx: &Cx,
    tx: &mut Transaction,
    user: &Local,
    group: &Name,
    group_id: i64,
) -> Result<i64, Failure> {
    if let Some(row) = tx.fetch_optional(ticket_of(user, group)).await? {
        return Ok(row.get(0)?);
    }
    let most = cx.state().config.groups_per_user;
    let count = sql("SELECT COUNT(*) FROM mira_memberships WHERE user_id = $1").bind(user.id);
    if tx.fetch_one(count.clone()).await?.get::<i64>(0)? >= most.into() {
        // Joins that never got an answer must not keep the user out of other groups.
        let unanswered = sql("DELETE FROM mira_memberships WHERE user_id = $1 AND state = 'asked'");
        tx.execute(unanswered.bind(user.id)).await?;
        check_room(&tx.fetch_one(count).await?, most, "groups-per-user")?;
    }
    let insert = sql(
        "INSERT INTO mira_memberships (user_id, group_name, group_id, state) \
        VALUES ($1, $2, $3, 'asked') RETURNING ticket",
    );
    let insert = insert.bind(user.id).bind(group).bind(group_id);
    Ok(tx.fetch_one(insert).await?.get(0)?)
}

/// Has a user join a group of this same host.
pub(super) async fn enter(
    cx: &Cx,
    tx: &mut Transaction,
    user: &Local,
    group: &Hosted,
    invitation: Option<&Text>,
    needs_no_invitation: bool,
) -> Result<(), Failure> {
    let ticket = ask(cx, tx, user, &group.name, group.id).await?;
    let needs_no_invitation = needs_no_invitation || group.owner == user.id;
    group
        .admit(cx, tx, &user.name, ticket, invitation, needs_no_invitation)
        .await
}

pub(super) async fn join(cx: &Cx, user: &Local, mut join: Join) -> Result<Group, Failure> {
    let typed = seen(cx, &join.group);
    if typed.host().is_none() {
        join.group = names::group(cx, user.id, &typed).await?;
        return join_exactly(cx, user, join).await;
    }
    // Its events will come under the name that its host has stored, so that is the one to join by.
    let forms = typed
        .spellings()
        .into_iter()
        .filter_map(|form| form.parse().ok());
    for group in forms.take(SPELLINGS_TRIED) {
        join.group = group;
        match join_exactly(cx, user, join.clone()).await {
            Err(failure) if failure.code() == group::no_such_group().code() => {}
            outcome => return outcome,
        }
    }
    Err(group::no_such_group())
}

async fn join_exactly(cx: &Cx, user: &Local, request: Join) -> Result<Group, Failure> {
    let name = request.group.clone();
    let Some(host) = name.host() else {
        let mut tx = cx.transaction().await?;
        lock_all(&mut tx).await?;
        let group = Hosted::lock(&mut tx, &name).await?;
        let group = group.ok_or_else(group::no_such_group)?;
        enter(
            cx,
            &mut tx,
            user,
            &group,
            request.invitation.as_ref(),
            false,
        )
        .await?;
        return group.describe(&mut tx).await;
    };
    if !cx.state().config.options.allows(host) {
        return Err(Failure::forbidden(format!(
            "{host} could not deliver the group's events, since `allow` of [mira] at {} leaves it out",
            cx.host().name()
        )));
    }
    // Committed by itself: the group's first event may come before the answer, or without one.
    let mut tx = cx.store()?.begin().await?;
    lock_all(&mut tx).await?;
    let group_id = id_of_foreign(&mut tx, &name).await?;
    let ticket = ask(cx, &mut tx, user, &name, group_id).await?;
    tx.commit().await?;

    let request = remote::for_user(cx, user, Ticketed { ticket, request });
    // Both hosts must agree on the membership, whether or not the user still waits.
    let joined = cx
        .call(federation::JOIN.at(host), &request)
        .ignore_deadline();
    let members = match joined.timeout(remote::WRITE_TIMEOUT).await {
        Ok(group) => group.members,
        Err(error) => {
            if error.failure().is_some() || !error.may_have_been_delivered() {
                let undo =
                    sql("DELETE FROM mira_memberships WHERE ticket = $1 AND state = 'asked'");
                cx.store()?.execute(undo.bind(ticket)).await?;
            }
            return Err(remote::failure(host, &error));
        }
    };
    let grant =
        sql("UPDATE mira_memberships SET state = 'granted' WHERE ticket = $1 AND state = 'asked'");
    cx.transaction().await?.execute(grant.bind(ticket)).await?;
    let members = members.iter().map(|member| remote::name(cx, host, member));
    Ok(Group::new(name.clone(), members.collect()))
}

/// Another host's group takes its id from the sequence of our own, so that the two never collide.
async fn id_of_foreign(tx: &mut Transaction, group: &Name) -> Result<i64, Failure> {
    let known = sql("SELECT group_id FROM mira_memberships WHERE group_name = $1 LIMIT 1");
    if let Some(row) = tx.fetch_optional(known.bind(group)).await? {
        return Ok(row.get(0)?);
    }
    let draw = sql("INSERT INTO mira_groups (name, owner, creator) VALUES ($1, 0, 0) RETURNING id");
    let id: i64 = tx.fetch_one(draw.bind(group)).await?.get(0)?;
    let discard = sql("DELETE FROM mira_groups WHERE id = $1");
    tx.execute(discard.bind(id)).await?;
    Ok(id)
}

pub(super) async fn part(cx: &Cx, user: &Local, request: InGroup) -> Result<(), Failure> {
    let name = names::group(cx, user.id, &request.group).await?;
    let mut tx = cx.transaction().await?;
    group::lock_name(&mut tx, &name).await?;
    let row = tx.fetch_optional(ticket_of(user, &name)).await?;
    let ticket = row.ok_or_else(not_a_member)?.get(0)?;
    if name.host().is_some() {
        // At once, so that a user can leave a group whose host is down or will not let go.
        let parted = Event::Parted(Movement::new(user.name.clone(), name.clone()));
        inbox::deliver(cx, &mut tx, vec![user.id], &parted).await?;
        remote::part(cx, &user.name, &name, ticket).await?;
    } else if let Some(group) = Hosted::lock(&mut tx, &name).await? {
        group.release(cx, &mut tx, &user.name, ticket).await?;
    }
    let delete = sql("DELETE FROM mira_memberships WHERE ticket = $1");
    tx.execute(delete.bind(ticket)).await?;
    Ok(())
}

pub(super) async fn list_groups(cx: &Cx, user: &Local, (): ()) -> Result<Groups, Failure> {
    let query = sql("SELECT group_id, group_name FROM mira_memberships \
        WHERE user_id = $1 AND state <> 'asked' ORDER BY ticket");
    let rows = cx.store()?.fetch_all(query.bind(user.id)).await?;
    let read = |row: &Row| Ok(Listed::new(row.get(0)?, parsed(row, 1)?));
    let groups: Result<_, Failure> = rows.iter().map(read).collect();
    groups.map(Groups::new)
}

pub(super) async fn list_members(
    cx: &Cx,
    user: &Local,
    mut request: ListMembers,
) -> Result<Members, Failure> {
    let name = require(cx, user, &request.group).await?;
    let Some(host) = name.host() else {
        let group = Hosted::of_member(cx, &name, &user.name).await?;
        return group.members(cx, request.presence).await;
    };
    request.group = full(cx, &name);
    let mut answer = remote::read(cx, user, host, federation::LIST_MEMBERS, request).await?;
    for member in &mut answer.members {
        member.user = remote::name(cx, host, &member.user);
    }
    Ok(answer)
}
