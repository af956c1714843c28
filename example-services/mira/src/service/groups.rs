//! The service `groups`. Only members see who is in a group.

use amorphos::Action;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Found, Name, PROTOCOL, SessionAction, Text};

/// Makes a group, with the caller and the owner as its members.
pub const CREATE: SessionAction<Create, ()> =
    Action::new(PROTOCOL, "groups", "create").described("Makes a group.");
/// Changes a group. Only its owner may.
pub const CONFIGURE: SessionAction<Configure, ()> =
    Action::new(PROTOCOL, "groups", "configure").described("Changes a group, for its owner.");
/// Lets a user join a group once. Only its owner may.
pub const INVITE: SessionAction<Invite, Invited> =
    Action::new(PROTOCOL, "groups", "invite").described("Lets a user join a group once.");
/// Joins a group of any host.
pub const JOIN: SessionAction<Join, Group> =
    Action::new(PROTOCOL, "groups", "join").described("Joins a group of any host.");
/// Leaves a group.
pub const PART: SessionAction<InGroup, ()> =
    Action::new(PROTOCOL, "groups", "part").described("Leaves a group.");
/// Lists the groups that the caller is in.
pub const LIST_GROUPS: SessionAction<(), Groups> =
    Action::new(PROTOCOL, "groups", "list").described("Lists the groups that the caller is in.");
/// Lists a group's members, for a member.
pub const LIST_MEMBERS: SessionAction<ListMembers, Members> =
    Action::new(PROTOCOL, "groups", "list-members")
        .described("Lists a group's members, for a member.");
/// Searches the groups.
pub const FIND_GROUPS: SessionAction<GroupFilter, Found<Group>> =
    Action::new(PROTOCOL, "groups", "find").described("Searches the groups.");

payloads! {
    /// A request that only names a group.
    InGroup {
        /// The group.
        group: Name;
    }

    /// The request of [`CREATE`].
    Create {
        /// The new group's name.
        group: Name;
        /// A user of the same host. The default is the caller.
        owner: Name
    }

    /// The request of [`CONFIGURE`]. What is left out stays as it is.
    Configure {
        /// The group.
        group: Name;
        /// What `WD` shows.
        description: Text,
        /// Whether joining takes an invitation.
        invitation_only: bool
    }

    /// The request of [`INVITE`].
    Invite {
        /// The group.
        group: Name,
        /// A user of any host.
        user: Name;
    }

    /// The answer of [`INVITE`].
    Invited {
        /// The invitation's id. It is no secret, since only that user can use it.
        invitation: String;
    }

    /// The request of [`JOIN`].
    Join {
        /// The group.
        group: Name;
        /// The invitation's id. Without it, one for the caller is looked for.
        invitation: Text
    }

    /// A group, as far as the caller may know.
    Group {
        /// Its name.
        group: Name,
        /// Its members in order of joining, or none if the caller is not one of them.
        members: Vec<Name>;
    }

    /// The answer of [`LIST_GROUPS`].
    Groups {
        /// The caller's groups, in order of joining.
        groups: Vec<Listed>;
    }

    /// One of the caller's groups.
    Listed {
        /// A number that no other group has at the caller's host.
        id: i64,
        /// Its name.
        group: Name;
    }

    /// The request of [`LIST_MEMBERS`].
    ListMembers {
        /// The group.
        group: Name;
        /// `false` spares asking every member's host who is online, and may show all as offline.
        presence: bool
    }

    /// The answer of [`LIST_MEMBERS`].
    Members {
        /// The members, in order of joining.
        members: Vec<Member>;
    }

    /// A member of a group.
    Member {
        /// The member's name.
        user: Name,
        /// Whether the member has a session that is fetching events.
        online: bool;
    }
}

impl Members {
    pub(crate) fn names(self) -> Vec<Name> {
        self.members.into_iter().map(|member| member.user).collect()
    }
}

impl ListMembers {
    pub(crate) fn names_only(group: Name) -> Self {
        let presence = Some(false);
        Self { group, presence }
    }
}

/// The request of [`FIND_GROUPS`]. A group must match every field that is given.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct GroupFilter {
    /// The group's name. Only this finds a group of another host, if the caller is in it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<Name>,
    /// A user who is in the group with the caller.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub member: Option<Name>,
    /// The [`next`](Found::next) of the page before.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after: Option<i64>,
}
