use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::Refusal;
use crate::peer::{LinkId, Peer};
use crate::{Host, inbound};

/// How long a full queue keeps a link from being read. Without an end to it, two hosts that each
/// wait for the other to read would wait for ever.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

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

/// Where a [`Link`](super::Link) hands over the packets that come in on it.
pub struct Inlet {
    pub(crate) host: Host,
    pub(crate) peer: Arc<Peer>,
    pub(crate) link: LinkId,
    pub(crate) closing: watch::Receiver<Option<Closing>>,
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
        let outcome = inbound::receive(&self.host, &self.peer, Some(self.link), packet).await;
        self.peer.make_way(self.link).await;
        outcome.inspect_err(|refusal| self.host.0.counters.refused(refusal.code()))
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
