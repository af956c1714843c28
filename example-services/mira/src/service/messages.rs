//! The service `messages`. The writer gets each message as an event too.

use amorphos::Action;

use super::{Name, PROTOCOL, SessionAction, Text};

/// Writes to a group that the caller is in. Every member gets it as an event, the caller too.
pub const POST: SessionAction<Post, ()> =
    Action::new(PROTOCOL, "messages", "post").described("Writes to a group that the caller is in.");
/// Writes to a user of any host. Both get it as an event.
pub const TELL: SessionAction<Tell, ()> =
    Action::new(PROTOCOL, "messages", "tell").described("Writes to a user of any host.");

payloads! {
    /// The request of [`POST`].
    Post {
        /// The group.
        group: Name,
        /// The message.
        text: Text;
    }

    /// The request of [`TELL`].
    Tell {
        /// The receiver.
        to: Name,
        /// The message.
        text: Text;
    }
}
