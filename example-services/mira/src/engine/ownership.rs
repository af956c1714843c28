//! Making a group, and what only its owner may do. Ownership follows the account, not its name.

use amorphos::Failure;
use amorphos::store::{Transaction, sql};

use super::group::{Hosted, no_such_group};
use super::rows::{DAY, check_room, now};
use super::state::{Cx, Local, seen};
use super::{memberships, names, remote, search, users};
use crate::service::{Configure, Create, Invite, Invited, Name, Text};

const INVITATION_LIFETIME: i64 = 30 * DAY;

pub(super) async fn create(cx: &Cx, user: &Local, request: Create) -> Result<(), Failure> {
    let typed = seen(cx, &request.group);
    let name = typed.normalised()?;
    let owner = seen(cx, request.owner.as_ref().unwrap_or(&user.name));
    if name.host().is_some() || owner.host().is_some() {
        return Err(Failure::forbidden(
            "a new group and its owner belong to the caller's own host",
        ));
    }
    let owner = users::find(cx, &owner).await?;
    let mut tx = cx.transaction().await?;
    memberships::lock_all(&mut tx).await?;
    let same = sql("SELECT id FROM mira_groups WHERE name = ANY($1)").bind(typed.spellings());
    if tx.fetch_optional(same).await?.is_some() {
        return Err(Failure::new("name-taken", "there is such a group already"));
    }
    // Groups outlast their members, so the memberships alone would not bound them.
    let count = sql("SELECT COUNT(*) FROM mira_groups WHERE creator = $1").bind(user.id);
    let most = cx.state().config.groups_per_user;
    check_room(&tx.fetch_one(count).await?, most, "groups-per-user")?;
    let insert = sql("INSERT INTO mira_groups (name, owner, creator) VALUES ($1, $2, $3)");
    let insert = insert.bind(&name).bind(owner.id).bind(user.id);
    tx.execute(insert).await?;
    let group = owned(&mut tx, &owner, &name).await?;
    users::ensure_row(&mut tx, &owner).await?;
    // The owner first, who then learns of the group by seeing the caller join it.
    for member in [&owner, user] {
        memberships::enter(cx, &mut tx, member, &group, None, true).await?;
    }
    Ok(())
}

async fn owned(tx: &mut Transaction, user: &Local, name: &Name) -> Result<Hosted, Failure> {
    match Hosted::lock(tx, name).await? {
        Some(group) if group.owner == user.id => Ok(group),
        None if name.host().is_none() => Err(no_such_group()),
        _ => Err(Failure::forbidden("only the group's owner may do that")),
    }
}

pub(super) async fn configure(cx: &Cx, user: &Local, request: Configure) -> Result<(), Failure> {
    let name = names::group(cx, user.id, &request.group).await?;
    let mut tx = cx.transaction().await?;
    let group = owned(&mut tx, user, &name).await?;
    let update = sql(
        "UPDATE mira_groups SET description = COALESCE($2, description), \
        invitation_only = COALESCE($3, invitation_only) WHERE id = $1",
    );
    let description = request.description.as_ref().map(Text::as_str);
    let update = update.bind(group.id).bind(description);
    tx.execute(update.bind(request.invitation_only)).await?;
    Ok(())
}

pub(super) async fn invite(cx: &Cx, user: &Local, request: Invite) -> Result<Invited, Failure> {
    let typed = seen(cx, &request.user);
    let (guest, account) = match typed.host() {
        None => {
            let account = users::find(cx, &typed).await?;
            (account.name.clone(), Some(account))
        }
        // The user will join under the form of the name that their host has stored.
        Some(host) if typed.spellings().len() > 1 => {
            let found = search::describe_foreign(cx, host, &typed, remote::OPTIONAL_TIMEOUT).await;
            (found.map_or(typed.clone(), |found| found.username), None)
        }
        Some(_) => (typed, None),
    };
    let name = names::group(cx, user.id, &request.group).await?;
    let mut tx = cx.transaction().await?;
    let group = owned(&mut tx, user, &name).await?;
    // The row ties the invitation to this account rather than to its name.
    if let Some(account) = &account {
        users::ensure_row(&mut tx, account).await?;
    }
    let others = sql("SELECT COUNT(*) FROM mira_invitations \
        WHERE group_id = $1 AND name <> $2 AND expires > $3");
    let others = others.bind(group.id).bind(&guest).bind(now());
    let most = cx.state().config.members_per_group;
    check_room(&tx.fetch_one(others).await?, most, "members-per-group")?;
    let insert = sql(
        "INSERT INTO mira_invitations (group_id, name, expires) VALUES ($1, $2, $3) \
        ON CONFLICT (group_id, name) DO UPDATE SET expires = $3 RETURNING id",
    );
    let insert = insert.bind(group.id).bind(&guest);
    let row = tx
        .fetch_one(insert.bind(now() + INVITATION_LIFETIME))
        .await?;
    Ok(Invited::new(row.get::<i64>(0)?.to_string()))
}
