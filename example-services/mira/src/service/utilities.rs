//! The service `utilities`. What their words mean is up to each utility.

use amorphos::Action;

use super::{InGroup, Name, PROTOCOL, SessionAction, Text};

/// Lists a group's utilities and gives its description, for a member.
pub const LIST_UTILITIES: SessionAction<InGroup, Workplace> =
    Action::new(PROTOCOL, "utilities", "list")
        .described("Lists a group's utilities, for a member.");
/// Runs a utility in a group, for a member.
pub const RUN_UTILITY: SessionAction<UtilityMessage, UtilityReplies> =
    Action::new(PROTOCOL, "utilities", "run").described("Runs a utility in a group, for a member.");

payloads! {
    /// The answer of [`LIST_UTILITIES`].
    Workplace {
        /// The utilities' names.
        utilities: Vec<Name>,
        /// What the group's owner says of it.
        description: Text;
    }

    /// The request of [`RUN_UTILITY`].
    UtilityMessage {
        /// The utility's name.
        utility: Name,
        /// The group.
        group: Name,
        /// Words whose meaning is up to the utility.
        arguments: Vec<Text>;
    }

    /// The answer of [`RUN_UTILITY`].
    UtilityReplies {
        /// The words of each reply.
        replies: Vec<Vec<Text>>;
    }
}
