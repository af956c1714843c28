//! Durable sends: messages that are stored first, and sent until they are answered. See
//! `docs/delivery.md`.

// `pacing`, `service_pace` and `throttle` decide, as plain state that is given the time. The task in
// `sender` acts on what they decide, through `round`.

mod keys;
mod listing;
mod mending;
mod message;
mod outcomes;
mod pacing;
mod reports;
mod round;
mod sender;
mod senders;
mod sending;
mod service_pace;
#[cfg(test)]
mod simulation;
mod status;
mod storing;
mod table;
mod throttle;
mod waiters;

pub use listing::{Backlog, Details, Entry, Filter, Setback};
pub(crate) use message::NewMessage;
pub(crate) use sender::SenderParts;
pub(crate) use senders::Senders;
pub use sending::{Receipt, Sending};
pub use status::{Outbox, Status};
pub(crate) use table::recover;
