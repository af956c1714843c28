//! What a link is to the host: a way to one authenticated peer, which says for certain whether a
//! failed packet may have arrived.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{HostName, Packet, Request};
use async_trait::async_trait;
use tokio::sync::watch;

use super::{LinkId, Peer, WayBack};
use crate::base::{Error, Refusal, opaque_debug};

/// How long a full queue keeps a link from being read. Without an end to it, two hosts that each
/// wait for the other to read would wait for ever.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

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

    /// A number that changes whenever some of a packet gets on its way, such as the bytes written.
    /// A [`send`](Self::send) times out only when this has stood still for `write-timeout`.
    fn progress(&self) -> u64 {
        0
    }

    /// How many [`send`](Self::send)s may be under way at once.
    fn concurrency(&self) -> usize {
        1
    }

    /// Whether the peer may handle a packet before it lets [`send`](Self::send) end. Packets then
    /// start small, and with a [`concurrency`](Self::concurrency) of 3 or more the last place is
    /// kept for answers, which those handlers may be waiting for.
    fn may_wait_for_handlers(&self) -> bool {
        false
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

/// Evidence that a connection is from a certain host, and that the host is allowed.
#[derive(Clone, Debug)]
pub struct Proof {
    pub(crate) host: HostName,
    /// The fingerprint of the key that it was proved with.
    pub(crate) key: Option<String>,
}

impl Proof {
    /// The host that was authenticated.
    pub fn host(&self) -> &HostName {
        &self.host
    }
}

/// Where the host takes messages in.
#[async_trait]
pub(crate) trait Receiver: Send + Sync {
    /// Takes in a packet from an authenticated peer. After a refusal none of its requests has run,
    /// so it may be sent again.
    async fn receive(
        self: Arc<Self>,
        peer: &Arc<Peer>,
        back: WayBack,
        packet: &str,
    ) -> Result<(), Refusal>;

    /// Runs a request of this host to itself.
    fn receive_local(self: Arc<Self>, us: &Arc<Peer>, request: Request);
}

/// Why the host wants a link closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Closing {
    /// Nothing has passed for a while, or another link has taken over.
    Idle,
    /// The key that the peer proved its name with is withdrawn, or the peer is no longer allowed.
    Revoked,
    /// A packet could not be sent.
    Broken,
    /// The host is stopping.
    Shutdown,
}

impl fmt::Display for Closing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Idle => "the link is idle",
            Self::Revoked => "the key is withdrawn or the host is no longer allowed",
            Self::Broken => "a packet could not be sent",
            Self::Shutdown => "the host is stopping",
        })
    }
}

/// Where a [`Link`] hands over the packets that come in on it.
pub struct Inlet {
    pub(super) receiver: Arc<dyn Receiver>,
    pub(super) peer: Arc<Peer>,
    pub(super) link: LinkId,
    pub(super) closing: watch::Receiver<Option<Closing>>,
}

impl Inlet {
    /// Admits a packet from the link's peer. Answers to it prefer this link. While the peer leaves
    /// earlier answers unread this is slow, which holds the peer back.
    pub async fn receive(&self, packet: &str) -> Result<(), Refusal> {
        if self.peer.room_for_answers().is_err() {
            let room = self
                .peer
                .queued
                .wait_for(|| self.peer.room_for_answers().ok());
            _ = tokio::time::timeout(LONGEST_PAUSE, room).await;
        }
        let outcome = Arc::clone(&self.receiver)
            .receive(&self.peer, WayBack::Link(self.link), packet)
            .await;
        self.peer.make_way(self.link).await;
        outcome.inspect_err(|refusal| self.peer.counters.refused(refusal.code()))
    }

    /// Reports that the peer has turned away a packet that [`Link::send`] took as sent. It becomes
    /// the peer's last error.
    pub fn refused(&self, code: &str, reason: &str) {
        let error = Error::refused(&self.peer.name, code, reason);
        tracing::debug!(peer = %self.peer.name, %error, "the peer refused a packet");
        self.peer.state.lock().last_error = Some(error);
    }

    /// Ends when the host wants the link closed. The link then has a second to say goodbye and to
    /// pass on what is still arriving.
    pub async fn closing(&self) -> Closing {
        let mut closing = self.closing.clone();
        closing
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|why| *why)
            .unwrap_or(Closing::Shutdown)
    }
}

opaque_debug!(Inlet);
