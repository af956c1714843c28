//! Durable sends: messages that are stored first, and sent until they are answered. See
//! `docs/delivery.md`.

mod listing;
mod outcomes;
mod pacing;
mod reports;
mod sender;
mod senders;
mod sending;
mod status;
mod storing;
mod table;
mod waiters;

pub use listing::{Backlog, Entry, Filter};
pub(crate) use sender::SenderParts;
pub(crate) use senders::{Senders, recover};
pub use sending::{Receipt, Sending};
pub use status::{Outbox, Status};
pub(crate) use table::NewMessage;
