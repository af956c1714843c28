//! One peer's queue, links and dialling. Everything is kept per peer, so that one peer's trouble
//! stays its own. Nothing here runs SQL.
//!
//! `queue`, `packing` and `dialling` decide, as plain state that is given the time. The tasks in
//! `driver` and `connecting` act on what they decide.

mod calls;
mod cancellations;
mod connecting;
pub(crate) mod dialling;
mod driver;
mod link;
mod linker;
mod links;
mod message;
mod oversized;
pub(crate) mod packing;
mod protocols;
pub(crate) mod queue;
mod state;
mod table;
mod under_way;
mod way_back;

pub(crate) use calls::Outcome;
pub(crate) use link::Receiver;
pub use link::{Closing, Inlet, Link, Proof};
pub(crate) use linker::Linker;
pub(crate) use links::LinkId;
pub(crate) use message::{Kind, Outgoing};
pub(crate) use protocols::{Connectors, Protocols};
pub(crate) use state::{Peer, Watcher};
pub(crate) use table::Peers;
pub(crate) use way_back::WayBack;
