//! The actions of `exon/items`, and their payloads. See `spec/exon.md`.

pub(crate) mod document;
pub(crate) mod id;
mod requests;

use std::time::Duration;

use amorphos::{Action, Protocol, Retransmission};
use amorphos_bridge::refuse_secrets;

pub use document::{Data, Document, Item, Status};
pub use requests::{ItemId, Login, NewComment, NewItem};

pub(crate) const NAME: &str = "exon";
pub(crate) const INVALID_SESSION: &str = "invalid-session";
/// How the reason ends when a value is refused for the upstream's sake.
pub(crate) const CUT_AT_QUOTE: &str =
    "has a double quote, at which the upstream server would cut it; write ' or “ and ” instead";

/// Reads an item.
pub const GET_ITEM: Action<ItemId, Document> =
    Action::new(NAME, "items", "get-item").described("Reads an item.");

/// Adds an item, unless one has its name. Durable.
pub const ADD_ITEM: Action<NewItem, Document> =
    Action::new(NAME, "items", "add-item").described("Adds an item, unless one has its name.");

/// Appends a comment to an item. Durable.
pub const ADD_COMMENT: Action<NewComment, Document> =
    Action::new(NAME, "items", "add-comment").described("Appends a comment to an item.");

/// Logs in, and gives a [`Document::session`]. It can be called, but not sent.
pub const AUTHENTICATE: Action<Login, Document> =
    Action::new(NAME, "items", "authenticate").described("Logs in, and gives a session's token.");

/// Deletes an item, which needs a session. Durable.
pub const DELETE_ITEM: Action<ItemId, Document> =
    Action::new(NAME, "items", "delete-item").described("Deletes an item, which needs a session.");

pub(crate) fn caller() -> Protocol {
    Protocol::new(NAME, "1.0.0")
        .timeout(Duration::from_secs(10))
        .retransmission(Retransmission::default())
        .outbox_guard(refuse_secrets(&["/password", "/passwd"]))
}
