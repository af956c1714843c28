//! Sockets and TLS: the address policy, certificates, and TLS for listeners of one's own.
//! Nothing here reads a message.

#[cfg(feature = "acme")]
mod acme;
mod certificate;
mod dialer;
mod handshakes;
mod https;
mod keep_alive;
mod listener;
mod pem;
mod policy;
mod pool;
mod proxy;
mod race;
mod reply;
mod socket;
mod stream;
mod tls;
mod trust;
mod x509;

#[cfg(feature = "acme")]
pub use acme::Acme;
#[cfg(feature = "acme")]
pub(crate) use {
    certificate::{Certificate, Loaded},
    socket::Socket,
    tls::Handshake,
};

pub(crate) use dialer::Dialer;
pub(crate) use handshakes::HangUp;
pub use handshakes::{PendingHandshake, PendingHandshakes};
pub(crate) use https::Https;
pub(crate) use listener::Server;
pub use listener::bind;
pub use pem::Pem;
pub use policy::{AddressPolicy, NetworkError};
pub(crate) use pool::Pool;
pub use proxy::{Proxy, ProxyError};
pub(crate) use race::staggered;
pub use reply::Reply;
pub(crate) use stream::Reached;
pub use stream::TlsStream;
pub use tls::Tls;
#[cfg(any(feature = "nats", feature = "s3"))]
pub(crate) use tls::client_config;
#[cfg(feature = "unstable-rustls")]
pub use tls::tls_client;
