//! What handlers see: declaring service protocols, and running their actions. Nothing here knows of
//! connection protocols.

mod actions;
pub(crate) mod batch;
mod context;
pub(crate) mod describing;
mod durable;
mod events;
mod feeds;
pub mod guard;
mod invocation;
mod protocol;
mod registry;
mod running;

pub use actions::Service;
pub use context::Context;
pub(crate) use events::Events;
pub(crate) use invocation::Invocation;
pub use protocol::Protocol;
pub(crate) use registry::Registry;
pub(crate) use running::Registered;
