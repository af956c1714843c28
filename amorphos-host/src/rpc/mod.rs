//! The engine: calls and their answers, routing, and handlers with their middleware. It knows no
//! database and no feature.
//!
//! A request comes in through [`inbound`], which finds its action in the [`registry`] and has
//! [`running`] run it. A request goes out through [`call`]. Features plug in through [`setup`].

pub(crate) mod action;
mod answers;
mod call;
mod cancellation;
mod context;
mod crew;
mod destination;
mod engine;
pub mod guard;
mod host;
mod inbound;
mod invocation;
pub mod middleware;
mod protocol;
mod registry;
mod running;
mod service;
mod setup;

pub use action::{Action, ActionName, Addressed};
pub use call::Call;
pub(crate) use call::read_answer;
pub use context::Context;
pub use destination::{Destination, Target};
pub(crate) use engine::{Draft, Engine};
pub use host::Host;
pub(crate) use host::{KeyHolder, WeakHost};
pub(crate) use inbound::Inbound;
pub(crate) use invocation::{
    CURRENT, Effects, Handler, Invocation, Origin, refuse_inside_transaction,
};
pub(crate) use middleware::{Guard, Layer};
pub use protocol::Protocol;
pub(crate) use registry::{Declaration, Offered, Registry};
pub(crate) use running::{Registered, panicked, supervise};
pub use service::Service;
pub(crate) use service::encode_answer;
pub(crate) use setup::{Lifecycle, Routes, Setup};
