//! A group of this host: its members, and the one order of its events. Each change holds the
//! group's lock until it commits.

use std::collections::{BTreeSet, HashSet};

use amorphos::store::{Query, Row, Transaction, sql};
use amorphos::{Failure, HostName};
use futures_util::future::join_all;

use super::rows::{check_room, first_column, now, parsed};
use super::state::{Cx, full, seen};
use super::{group_events, inbox, remote};
use crate::service::federation::{DELIVER, Delivery, PRESENCE};
use crate::service::{Event, Group, InGroup, Member, Members, Message, Movement, Name, Text};

pub(super) struct Hosted {
    pub(super) id: i64,
    pub(super) name: Name,
    pub(super) owner: i64,
    pub(super) description: Text,
    invitation_only: bool,
}

pub(super) fn no_such_group() -> Failure {
    Failure::new("no-such-group", "there is no such group")
}

pub(super) fn not_a_member() -> Failure {
    Failure::new("not-a-member", "only a member of the group may do that")
}

/// Makes the writers of one group take turns, in every replica, until they commit. So inboxes and
/// the outbox get its events in the same order.
pub(super) async fn lock_name(tx: &mut Transaction, group: &Name) -> Result<(), Failure> {
    Ok(tx.lock(&format!("mira group {group}")).await?)
}

/// The members' names, in order of joining.
pub(super) fn member_names(group: i64) -> Query {
    sql("SELECT name FROM mira_members WHERE group_id = $1 ORDER BY seq").bind(group)
}

impl Hosted {
    fn named(name: &Name) -> Query {
        sql("SELECT id, name, owner, description, invitation_only FROM mira_groups WHERE name = $1")
            .bind(name)
    }

    fn read(row: &Row) -> Result<Self, Failure> {
        Ok(Self {
            id: row.get(0)?,
            name: parsed(row, 1)?,
            owner: row.get(2)?,
            description: parsed(row, 3)?,
            invitation_only: row.get(4)?,
        })
    }

    /// Locks the group, to change it.
    pub(super) async fn lock(tx: &mut Transaction, name: &Name) -> Result<Option<Self>, Failure> {
        lock_name(tx, name).await?;
        let row = tx.fetch_optional(Self::named(name)).await?;
        row.as_ref().map(Self::read).transpose()
    }

    /// The same for a member. Anyone else does not even learn whether the group exists.
    pub(super) async fn lock_for(
        tx: &mut Transaction,
        name: &Name,
        member: &Name,
    ) -> Result<Self, Failure> {
        let group = Self::lock(tx, name).await?.ok_or_else(not_a_member)?;
        let ticket = tx.fetch_optional(group.ticket_of(member)).await?;
        ticket.map(|_| group).ok_or_else(not_a_member)
    }

    /// The group, for a member to read.
    pub(super) async fn of_member(cx: &Cx, name: &Name, member: &Name) -> Result<Self, Failure> {
        let row = cx.store()?.fetch_optional(Self::named(name)).await?;
        let group = Self::read(&row.ok_or_else(not_a_member)?)?;
        let ticket = cx.store()?.fetch_optional(group.ticket_of(member)).await?;
        ticket.map(|_| group).ok_or_else(not_a_member)
    }

    fn ticket_of(&self, member: &Name) -> Query {
        let query = sql("SELECT ticket FROM mira_members WHERE group_id = $1 AND name = $2");
        query.bind(self.id).bind(member)
    }

    pub(super) async fn describe(&self, tx: &mut Transaction) -> Result<Group, Failure> {
        let members = first_column(&tx.fetch_all(member_names(self.id)).await?)?;
        Ok(Group::new(self.name.clone(), members))
    }

    /// Members whose host does not say in time, or is not allowed, are offline.
    pub(super) async fn members(
        &self,
        cx: &Cx,
        presence: Option<bool>,
    ) -> Result<Members, Failure> {
        let names: Vec<Name> = first_column(&cx.store()?.fetch_all(member_names(self.id)).await?)?;
        let mut online = HashSet::new();
        if presence != Some(false) {
            online.extend(inbox::online_in(cx, &self.name).await?);
            let mut hosts: BTreeSet<_> = names.iter().filter_map(Name::host).collect();
            hosts.retain(|host| cx.state().config.options.allows(host));
            let request = InGroup::new(full(cx, &self.name));
            let ask = async |host: &HostName| {
                let call = cx.call(PRESENCE.at(host), &request);
                let answer = call.timeout(remote::OPTIONAL_TIMEOUT).await;
                let mut users = answer.map(|answer| answer.online).unwrap_or_default();
                users.retain(|user| user.host() == Some(host));
                users
            };
            let mut asking = Vec::new();
            hosts.into_iter().for_each(|host| asking.push(ask(host)));
            online.extend(join_all(asking).await.into_iter().flatten());
        }
        let member = |name| {
            let is_online = online.contains(&name);
            Member::new(name, is_online)
        };
        Ok(Members::new(names.into_iter().map(member).collect()))
    }

    /// Makes `user` a member.
    pub(super) async fn admit(
        &self,
        cx: &Cx,
        tx: &mut Transaction,
        user: &Name,
        ticket: i64,
        invitation: Option<&Text>,
        needs_no_invitation: bool,
    ) -> Result<(), Failure> {
        let joined = Event::Joined(Movement::new(user.clone(), self.name.clone()));
        let host = user.host().unwrap_or(cx.host().name());
        if let Some(held) = tx.fetch_optional(self.ticket_of(user)).await? {
            let held = held.get(0)?;
            if held >= ticket {
                // The user's host may never have got it.
                return self.send_to(cx, tx, host, &joined, Some(ticket)).await;
            }
            // The `part` that came between is still on its way.
            self.release(cx, tx, user, held).await?;
        }
        let take = sql("DELETE FROM mira_invitations \
            WHERE group_id = $1 AND name = $2 AND expires > $3 RETURNING id");
        let taken = tx.fetch_optional(take.bind(self.id).bind(user).bind(now()));
        let taken: Option<i64> = taken.await?.map(|row| row.get(0)).transpose()?;
        let fits = |id: i64| invitation.is_none_or(|given| given.as_str() == id.to_string());
        if self.invitation_only && !needs_no_invitation && !taken.is_some_and(fits) {
            let reason = "the group takes only users with a valid invitation";
            return Err(Failure::new("not-invited", reason));
        }
        let count = sql("SELECT COUNT(*) FROM mira_members WHERE group_id = $1").bind(self.id);
        let most = cx.state().config.members_per_group;
        check_room(&tx.fetch_one(count).await?, most, "members-per-group")?;
        let insert =
            sql("INSERT INTO mira_members (group_id, name, host, ticket) VALUES ($1, $2, $3, $4)");
        let insert = insert.bind(self.id).bind(user);
        let stored_host = user.host().map_or("", HostName::as_str);
        tx.execute(insert.bind(stored_host).bind(ticket)).await?;
        self.publish(cx, tx, &joined, Some((host, ticket))).await
    }

    /// Ends the membership of `user`, unless it began after the one that `ticket` names.
    pub(super) async fn release(
        &self,
        cx: &Cx,
        tx: &mut Transaction,
        user: &Name,
        ticket: i64,
    ) -> Result<(), Failure> {
        let held = tx.fetch_optional(self.ticket_of(user)).await?;
        let held: Option<i64> = held.map(|row| row.get(0)).transpose()?;
        let Some(held) = held.filter(|held| *held <= ticket) else {
            return Ok(());
        };
        let parted = Event::Parted(Movement::new(user.clone(), self.name.clone()));
        let host = user.host().unwrap_or(cx.host().name());
        self.publish(cx, tx, &parted, Some((host, held))).await?;
        let delete = sql("DELETE FROM mira_members WHERE group_id = $1 AND name = $2");
        tx.execute(delete.bind(self.id).bind(user)).await?;
        Ok(())
    }

    pub(super) async fn post(
        cx: &Cx,
        name: &Name,
        member: &Name,
        text: Text,
    ) -> Result<(), Failure> {
        let mut tx = cx.transaction().await?;
        let group = Self::lock_for(&mut tx, name, member).await?;
        let message = Event::Message(Message::new(member.clone(), seen(cx, name), text, now()));
        group.publish(cx, &mut tx, &message, None).await
    }

    /// Hands `event` to each host that has a member, once. A ticket goes only to its own host.
    async fn publish(
        &self,
        cx: &Cx,
        tx: &mut Transaction,
        event: &Event,
        ticket: Option<(&HostName, i64)>,
    ) -> Result<(), Failure> {
        let hosts =
            sql("SELECT DISTINCT host FROM mira_members WHERE group_id = $1 AND host <> ''");
        let mut hosts: Vec<HostName> = first_column(&tx.fetch_all(hosts.bind(self.id)).await?)?;
        hosts.push(cx.host().name().clone());
        for host in &hosts {
            let ticket = ticket.and_then(|(issuer, ticket)| (issuer == host).then_some(ticket));
            self.send_to(cx, tx, host, event, ticket).await?;
        }
        Ok(())
    }

    /// A host that is ruled out misses the event. Its members stay, since it may be let in again.
    async fn send_to(
        &self,
        cx: &Cx,
        tx: &mut Transaction,
        host: &HostName,
        event: &Event,
        ticket: Option<i64>,
    ) -> Result<(), Failure> {
        if host == cx.host().name() {
            return group_events::receive(cx, tx, &self.name, event, ticket).await;
        }
        if !cx.state().config.options.allows(host) {
            return Ok(());
        }
        let event = event.renamed(|name| full(cx, name));
        let sending = cx.send(DELIVER.at(host), &Delivery { event, ticket });
        remote::unless_ruled_out(sending.order_key(format!("mira group {}", self.id)).await)
    }
}
