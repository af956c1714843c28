//! A running Amorphos host: identity, discovery, peers and their links, pending calls, the outbox
//! and limits.
//!
//! This crate defines [`connection::ConnectionProtocol`] and knows no implementation of it.
//! Applications use the `amorphos` crate, which plugs the standard ones in.

mod admission;
mod backoff;
mod builder;
mod call;
mod clock;
pub mod cluster;
mod config;
pub mod connection;
mod discovery;
mod durable;
mod error;
mod host;
mod identity;
mod ids;
mod inbound;
mod info;
pub mod inspect;
mod limits;
mod meter;
pub mod net;
mod opaque;
pub mod outbox;
mod peer;
mod service;
mod shutdown;
pub mod stats;
mod storage;

pub use builder::Builder;
pub use call::{Call, Destination, Target};
pub use config::Config;
pub use error::{Error, ErrorKind, StartError};
pub use host::Host;
pub use limits::Limits;
pub use service::{
    Action, ActionName, Addressed, Context, Protocol, Retransmission, Service, guard,
};
#[doc(hidden)]
pub use storage::move_to_postgres;
