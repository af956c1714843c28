//! The Amorphos protocol without sockets, clock or runtime: names, host information, packets,
//! failures, and the host → protocol → service → action router.
//!
//! Applications use the `amorphos` crate, which re-exports what they need from here. The wire
//! format is specified in `spec/core.md`.

mod address;
mod compact;
mod escapes;
mod failure;
mod host_info;
mod host_list;
mod host_name;
mod identifier;
mod message;
mod packet;
mod payload;
mod router;
mod schemas;
mod traceparent;
mod version;
mod wire;

pub use address::Address;
pub use failure::Failure;
pub use host_info::{ConnectionInfo, HostInfo, HostInfoError, ProtocolInfo, Subprotocol};
pub use host_list::{HostList, HostPattern};
pub use host_name::{HostName, NameError};
pub use identifier::Identifier;
pub use message::{Answer, Request, Sender};
pub use packet::{DropReason, Packet, PacketError, PacketLimits, Received};
pub use payload::Payload;
pub use router::Router;
pub use semver::Version;
pub use traceparent::{TraceContext, TraceParent};
pub use version::compatible;
