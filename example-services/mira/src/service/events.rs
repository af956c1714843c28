//! The services `events` and `clients`: how a session reads what happens. A user's events are
//! numbered without gaps.

use amorphos::Action;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Name, PROTOCOL, SessionAction, Text, UtilityMessage};

/// Reads the user's events after a number. A session that does this every few seconds is online.
pub const FETCH: SessionAction<Position, Fetched> =
    Action::new(PROTOCOL, "events", "fetch").described("Reads the user's events after a number.");
/// Records that the events up to a number are read, so that the next login starts after them.
pub const ACKNOWLEDGE: SessionAction<Position, ()> = Action::new(PROTOCOL, "events", "acknowledge")
    .described("Records that the events up to a number are read.");
/// Tells the host that opened some sessions that they have events to fetch. It may be lost.
pub const WAKE: Action<Wake, ()> = Action::new(PROTOCOL, "clients", "wake")
    .described("Says that some sessions have events to fetch.");

payloads! {
    /// A place among a user's events.
    Position {
        /// The number of the last event that the caller has.
        after: i64;
    }

    /// The answer of [`FETCH`].
    Fetched {
        /// The next events, in order.
        events: Vec<Numbered>,
        /// Whether to fetch again at once.
        more: bool;
    }

    /// An event in a user's sequence.
    Numbered {
        /// Its number, counting from 1.
        number: i64,
        /// What happened.
        event: Event;
    }

    /// The request of [`WAKE`].
    Wake {
        /// The sessions' ids: each the SHA-256 of a token, as unpadded base64url.
        sessions: Vec<String>;
    }

    /// A message to a group or to a user.
    Message {
        /// The writer.
        from: Name,
        /// The group or the user.
        to: Name,
        /// What was written.
        text: Text,
        /// When, in Unix seconds.
        time: i64;
    }

    /// A user who came to a group, or left it.
    Movement {
        /// The user.
        user: Name,
        /// The group.
        group: Name;
    }
}

/// Something that a user is told without asking.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Event {
    /// A message to one of the user's groups.
    Message(Message),
    /// A message to or from the user.
    PrivateMessage(Message),
    /// Somebody else has joined one of the user's groups.
    Joined(Movement),
    /// A member has left one of the user's groups, who may be the user.
    Parted(Movement),
    /// A utility of an upstream server has spoken.
    Utility(UtilityMessage),
    /// Something went wrong apart from any request, such as a message that did not arrive.
    Notice(Text),
}

impl Event {
    /// The same, with `change` applied to each name of a user or a group.
    pub(crate) fn renamed(&self, change: impl Fn(&Name) -> Name) -> Self {
        let mut event = self.clone();
        let names = match &mut event {
            Self::Message(message) | Self::PrivateMessage(message) => {
                vec![&mut message.from, &mut message.to]
            }
            Self::Joined(movement) | Self::Parted(movement) => {
                vec![&mut movement.user, &mut movement.group]
            }
            Self::Utility(message) => vec![&mut message.group],
            Self::Notice(_) => Vec::new(),
        };
        names.into_iter().for_each(|name| *name = change(name));
        event
    }
}

impl Numbered {
    /// Stands in for the events from `after` up to `next`, if there are any.
    pub(crate) fn gap(after: i64, next: i64) -> Option<Self> {
        let dropped = next.saturating_sub(after).saturating_sub(1);
        let notice = format!("too many events were waiting; the oldest {dropped} were dropped");
        let notice = notice.parse().ok().filter(|_| dropped > 0)?;
        Some(Self::new(next - 1, Event::Notice(notice)))
    }
}
