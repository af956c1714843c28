//! What a connection protocol implements, and what the host gives it to work with.
//!
//! A [`ConnectionProtocol`] authenticates the other host and moves packets. The host does the rest
//! for all of them alike: choosing among them, falling back, redialling, batching, sender
//! validation and limits. The `own_connection` example is a complete one.

mod gateway;
mod inlet;
mod refusal;

use amorphos_core::{ConnectionInfo, HostInfo, HostName, Packet};
pub use async_trait::async_trait;
/// The version of axum, 0.8, that routes are written for.
pub use axum;

pub use gateway::{Gateway, Proof, Token};
pub use inlet::{Closing, Inlet};
pub use refusal::Refusal;

use crate::Error;

/// A way for two hosts to authenticate each other and exchange packets.
#[async_trait]
pub trait ConnectionProtocol: Send + Sync + 'static {
    /// The identifier: `[a-z]` words joined by `-`.
    fn name(&self) -> &str;

    /// The entries for `/.amorphos`, one for each version spoken. Asked for at every request, so
    /// they may change.
    fn describe(&self, gateway: &Gateway) -> Vec<ConnectionInfo>;

    /// The HTTP routes by which other hosts connect, for [`axum`] 0.8.
    fn routes(&self, gateway: Gateway) -> axum::Router {
        _ = gateway;
        axum::Router::new()
    }

    /// Called once as the host starts, before any traffic.
    fn start(&self, gateway: Gateway) {
        _ = gateway;
    }

    /// Connects to `peer`, whose best compatible entry is `offer`, and makes sure that it is who it
    /// says. The host sets the time limit, and may drop the future at any point.
    async fn connect(
        &self,
        gateway: Gateway,
        peer: HostName,
        offer: ConnectionInfo,
    ) -> Result<Box<dyn Link>, Error>;
}

/// An authenticated way to one peer.
#[async_trait]
pub trait Link: Send + Sync + 'static {
    /// Transmits a packet, waiting while the peer is not reading.
    ///
    /// The host sends the messages again after an error, so one that comes when the packet may have
    /// arrived must be marked [`possibly_delivered`](Error::possibly_delivered). The link is closed
    /// after any error but [`TooLarge`](crate::ErrorKind::TooLarge), on which the packet is split,
    /// and [`Overloaded`](crate::ErrorKind::Overloaded), on which the host waits.
    async fn send(&self, packet: Packet) -> Result<(), Error>;

    /// How many [`send`](Self::send)s may be under way at once.
    fn concurrency(&self) -> usize {
        1
    }

    /// Whether the peer's packets come in over this link too.
    fn is_two_way(&self) -> bool {
        false
    }

    /// Runs for the life of the link, and passes what arrives to `inlet`. It returns an error if the
    /// link broke, and returns soon once [`Inlet::closing`] says so. The kind
    /// [`TooLarge`](crate::ErrorKind::TooLarge) means that it broke over a packet's size: the next
    /// links by this protocol then get smaller ones.
    async fn run(&self, inlet: Inlet) -> Result<(), Error> {
        inlet.closing().await;
        Ok(())
    }
}

/// Where other hosts' information comes from, in place of `https://HOST/.amorphos`. Hosts' keys are
/// taken on its word.
#[async_trait]
pub trait Directory: Send + Sync + 'static {
    /// The information of `host` as it is now. The host does the caching.
    async fn fetch(&self, host: &HostName) -> Result<HostInfo, Error>;
}
