//! Sockets and TLS: the address policy, certificates, and TLS for listeners of one's own.

mod certificate;
mod dialer;
mod handshakes;
mod https;
mod listener;
mod policy;
mod race;
mod read_ahead;
mod tls;

pub use certificate::Pem;
pub(crate) use dialer::Dialer;
pub use handshakes::{PendingHandshake, PendingHandshakes};
pub(crate) use https::Https;
pub use https::Reply;
pub use listener::bind;
pub(crate) use listener::serve;
pub use policy::{AddressPolicy, NetworkError};
pub(crate) use race::staggered;
#[cfg(feature = "nats")]
pub(crate) use tls::client_config;
pub use tls::{Tls, TlsStream};
