//! The Amorphos protocol without sockets, clock or runtime: names, host information, packets,
//! failures, and the host → protocol → service → action router.
//!
//! Applications use the `amorphos` crate, which re-exports what they need from here. The wire
//! format is specified in `spec/core.md`.

mod address;
mod compact;
mod failure;
mod host_info;
mod host_list;
mod host_name;
mod identifier;
mod message;
mod packet;
mod payload;
mod router;
mod version;

pub use address::Address;
pub use failure::Failure;
pub use host_info::{ConnectionInfo, HostInfo, HostInfoError, ProtocolInfo, Subprotocol};
pub use host_list::HostList;
pub use host_name::{HostName, NameError};
pub use message::{Request, Sender};
pub use packet::{DropReason, Packet, PacketLimits};
pub use payload::Payload;
pub use semver::Version;
pub use version::compatible;

// For `amorphos-host` and the connection protocols.
#[doc(hidden)]
pub use {
    identifier::Identifier,
    message::Answer,
    packet::{PacketError, Received},
    router::Router,
};
