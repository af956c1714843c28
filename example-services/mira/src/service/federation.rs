//! The service `federation`: what engines say to each other. Every name in it has its host.

use amorphos::Action;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Event, Group, InGroup, Join, ListMembers, Members, Name, PROTOCOL, Post, User, UtilityMessage,
    UtilityReplies, Workplace,
};

pub(crate) const SERVICE: &str = "federation";

pub(crate) type UserAction<Q, A> = Action<ForUser<Q>, A>;

pub(crate) const JOIN: UserAction<Ticketed<Join>, Group> = Action::new(PROTOCOL, SERVICE, "join")
    .described("Adds a user of the caller's to a group here.");
pub(crate) const PART: UserAction<Ticketed<InGroup>, ()> = Action::new(PROTOCOL, SERVICE, "part")
    .described("Takes a user of the caller's out of a group here.");
pub(crate) const POST: UserAction<Post, ()> = Action::new(PROTOCOL, SERVICE, "post")
    .described("Writes to a group here, for a user of the caller's.");
pub(crate) const LIST_MEMBERS: UserAction<ListMembers, Members> =
    Action::new(PROTOCOL, SERVICE, "list-members")
        .described("Lists a group's members, for a user of the caller's.");
pub(crate) const LIST_UTILITIES: UserAction<InGroup, Workplace> =
    Action::new(PROTOCOL, SERVICE, "list-utilities")
        .described("Lists a group's utilities, for a user of the caller's.");
pub(crate) const RUN_UTILITY: UserAction<UtilityMessage, UtilityReplies> =
    Action::new(PROTOCOL, SERVICE, "run-utility")
        .described("Runs a utility, for a user of the caller's.");
pub(crate) const DESCRIBE_USER: Action<Named, User> =
    Action::new(PROTOCOL, SERVICE, "describe-user").described("Tells of a user of this host.");
pub(crate) const PRESENCE: Action<InGroup, Online> = Action::new(PROTOCOL, SERVICE, "presence")
    .described("Says which of a group's members at this host are online.");
pub(crate) const DELIVER: Action<Delivery, ()> = Action::new(PROTOCOL, SERVICE, "deliver")
    .described("Hands over an event for users of this host.");

/// A request that a host makes for one of its own users.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct ForUser<Q> {
    pub(crate) user: Name,
    #[serde(flatten)]
    pub(crate) request: Q,
}

/// A request about one spell of membership. The user's host numbers these, so that a late `part`
/// cannot undo a later `join`, and a group's host cannot enrol a user who never asked.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Ticketed<Q> {
    pub(crate) ticket: i64,
    #[serde(flatten)]
    pub(crate) request: Q,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Named {
    pub(crate) username: Name,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Online {
    pub(crate) online: Vec<Name>,
}

/// An event for whichever of the receiver's users it concerns.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Delivery {
    pub(crate) event: Event,
    /// That of the user who joined or parted, if the receiver is that user's host.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) ticket: Option<i64>,
}
