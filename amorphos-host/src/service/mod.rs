//! Service protocols: declaring them, and running their handlers.

mod action;
mod context;
pub mod guard;
mod invocation;
mod protocol;
mod registry;

pub use action::{Action, ActionName, Addressed};
pub use context::Context;
pub(crate) use invocation::{Invocation, handle, refuse_inside_transaction};
pub use protocol::{Protocol, Retransmission, Service};
pub(crate) use registry::{Registered, Registry};
