//! Why a host did not start.

use std::io;
use std::net::SocketAddr;

/// Why a host did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The configuration is incomplete or contradicts itself.
    #[error("{0}")]
    Config(String),
    /// A protocol, service or action has a bad name or version, or is there twice.
    #[error("{0}")]
    Registration(String),
    /// A certificate or key cannot be used.
    #[error("{0}")]
    Certificate(String),
    /// The host's keys cannot be read or stored.
    #[error("{0}")]
    Identity(String),
    /// The address cannot be listened on.
    #[error("cannot listen on {address}: {error}; {}", listen_advice(error))]
    #[non_exhaustive]
    Listen {
        /// The address asked for.
        address: SocketAddr,
        /// What the system said.
        error: io::Error,
    },
    /// The database cannot be opened or migrated.
    #[error(transparent)]
    Store(#[from] amorphos_store::Error),
    /// NATS cannot be reached.
    #[error("{0}")]
    Cluster(String),
}

fn listen_advice(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::AddrInUse => "stop the program that uses the port, or choose another",
        io::ErrorKind::PermissionDenied => {
            "a port below 1024 needs CAP_NET_BIND_SERVICE, or a proxy in front"
        }
        _ => "give an address that this machine has",
    }
}
