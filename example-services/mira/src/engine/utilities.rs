//! Lists and runs a group's utilities. They run at the group's host, and only for members.

use amorphos::Failure;

use super::group::Hosted;
use super::state::{Cx, Local};
use super::utility::Usage;
use super::{memberships, remote};
use crate::service::federation::{LIST_UTILITIES, RUN_UTILITY};
use crate::service::{InGroup, Name, UtilityMessage, UtilityReplies, Workplace};

pub(super) async fn list_utilities(
    cx: &Cx,
    user: &Local,
    mut request: InGroup,
) -> Result<Workplace, Failure> {
    let group = memberships::require(cx, user, &request.group).await?;
    request.group = group.clone();
    match group.host() {
        Some(host) => remote::read(cx, user, host, LIST_UTILITIES, request).await,
        None => list_here(cx, &user.name, &group).await,
    }
}

pub(super) async fn list_here(cx: &Cx, member: &Name, group: &Name) -> Result<Workplace, Failure> {
    let group = Hosted::of_member(cx, group, member).await?;
    let all = cx.state().config.utilities.0.iter();
    let names: Result<_, _> = all.map(|utility| utility.title().parse()).collect();
    Ok(Workplace::new(names?, group.description))
}

pub(super) async fn run_utility(
    cx: &Cx,
    user: &Local,
    mut message: UtilityMessage,
) -> Result<UtilityReplies, Failure> {
    let group = memberships::require(cx, user, &message.group).await?;
    message.group = group.clone();
    match group.host() {
        Some(host) => remote::read(cx, user, host, RUN_UTILITY, message).await,
        None => run_here(cx, &user.name, &group, &message).await,
    }
}

pub(super) async fn run_here(
    cx: &Cx,
    member: &Name,
    group: &Name,
    message: &UtilityMessage,
) -> Result<UtilityReplies, Failure> {
    let (mut tx, wanted) = (cx.transaction().await?, message.utility.spellings());
    let group_id = Hosted::lock_for(&mut tx, group, member).await?.id;
    let all = &cx.state().config.utilities.0;
    let named = |form: &String| all.iter().find(|utility| utility.title() == form);
    let utility = wanted.iter().find_map(named);
    let unknown = || Failure::new("no-such-utility", "there is no such utility");
    let running = utility.ok_or_else(unknown)?.start(Usage {
        user: member,
        group,
        group_id,
        arguments: &message.arguments,
        transaction: &mut tx,
    });
    running.await.map(UtilityReplies::new)
}
