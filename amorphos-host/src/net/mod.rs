//! Sockets and TLS: the address policy, certificates, and TLS for listeners of one's own.
//! Nothing here reads a message.

mod certificate;
mod dialer;
mod handshakes;
mod https;
mod listener;
mod policy;
mod race;
mod read_ahead;
mod reply;
mod tls;

pub use certificate::Pem;
pub(crate) use dialer::Dialer;
pub use handshakes::{PendingHandshake, PendingHandshakes};
pub(crate) use https::Https;
pub(crate) use listener::Server;
pub use listener::bind;
pub use policy::{AddressPolicy, NetworkError};
pub(crate) use race::staggered;
pub use reply::Reply;
#[cfg(feature = "nats")]
pub(crate) use tls::client_config;
pub use tls::{Tls, TlsStream};
