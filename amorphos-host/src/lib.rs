//! A running Amorphos host: identity, discovery, peers and their links, pending calls, the outbox
//! and limits.
//!
//! This crate defines [`connection::ConnectionProtocol`] and knows no implementation of it.
//! Applications use the `amorphos` crate, which plugs the standard ones in.

// In layers, lowest first. A folder imports only from the groups above it.
mod base;

pub mod net;

mod config;
mod discovery;
mod identity;

mod peer;

mod rpc;

pub mod connection;
mod storage;

mod features;

mod host;

pub use base::{Error, ErrorKind, Limits, StartError, stats, telemetry};
pub use config::Config;
pub use features::*;
pub use host::Builder;
pub use rpc::{
    Action, ActionName, Addressed, Call, Context, Destination, Host, Protocol, Service, Target,
    guard, middleware,
};
pub use storage::move_to_postgres;
