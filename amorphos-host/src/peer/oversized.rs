//! Messages that are over the packet limit which a peer last published. It may have raised that
//! since, so they wait here while its information is fetched again. Other messages pass them.

use std::sync::Arc;
use std::time::Duration;

use amorphos_core::HostName;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, sleep_until};

use super::Outgoing;
use crate::discovery::Discovery;

/// The least time between two fetches, since a peer can cause them by asking for large answers.
const SPACING: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Oversized {
    pub(super) messages: Vec<Outgoing>,
    /// The fetch under way, and how many of the messages were here before it began.
    fetch: Option<(BoxFuture<'static, bool>, usize)>,
    next_fetch: Option<Instant>,
}

impl Oversized {
    /// Waits for a fetch. Gives the messages that came before it, and whether it worked. Nothing is
    /// lost if this is cancelled.
    pub(super) async fn ask(
        &mut self,
        discovery: &Arc<Discovery>,
        peer: &HostName,
    ) -> (Vec<Outgoing>, bool) {
        if let (None, Some(next)) = (&self.fetch, self.next_fetch) {
            sleep_until(next).await;
        }
        let (fetch, count) = self.fetch.get_or_insert_with(|| {
            let (discovery, peer) = (Arc::clone(discovery), peer.clone());
            let fetch = async move { discovery.refresh(&peer).await.is_ok() };
            (Box::pin(fetch), self.messages.len())
        });
        let has_worked = fetch.await;
        let asked_for = self.messages.drain(..*count).collect();
        (self.fetch, self.next_fetch) = (None, Some(Instant::now() + SPACING));
        (asked_for, has_worked)
    }
}
