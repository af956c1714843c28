//! A running Amorphos host: identity, discovery, peers and their links, pending calls, the outbox
//! and limits.
//!
//! This crate defines [`connection::ConnectionProtocol`] and knows no implementation of it.
//! Applications use the `amorphos` crate, which plugs the standard ones in.

// In layers, lowest first. A folder imports only from the groups above it.
mod base;

pub mod net;
mod storage;

pub mod cluster;

mod discovery;
mod identity;

mod peer;

mod delivery;

mod handle;

pub mod connection;
mod service;

mod host;

pub use base::{Error, ErrorKind, Limits, StartError, stats, telemetry};
pub use delivery::{
    Action, ActionName, Addressed, Call, Destination, Retransmission, Target, blocks, feeds,
    outbox, trace,
};
pub use feeds::{Event, Feed};
pub use handle::{Host, describe, inspect};
pub use host::{Builder, Config, move_to_postgres};
pub use service::{Context, Protocol, Service, guard};
