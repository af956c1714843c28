//! What handlers see: declaring service protocols, and running their actions. Nothing here knows of
//! connection protocols.

mod context;
mod durable;
pub mod guard;
mod invocation;
mod protocol;
mod registry;
mod running;

pub use context::Context;
pub(crate) use invocation::Invocation;
pub use protocol::{Protocol, Service};
pub(crate) use registry::Registry;
pub(crate) use running::Registered;
