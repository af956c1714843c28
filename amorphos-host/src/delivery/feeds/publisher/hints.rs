//! Sends the hints that [`Watches`] says are due, and tells the other replicas which topics grew.
//! Nothing here is retried: a watcher learns at its next renewal what it has missed.

use std::collections::HashSet;
use std::sync::Arc;

use amorphos_core::{Address, HostName};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::Declared;
use super::watches::{Topic, Watches};
use crate::cluster::Subscription;
use crate::delivery::feeds::wire::{FOLLOWER, HINT, PROTOCOL};
use crate::delivery::{Draft, Requests};

pub(super) const GROWN_TOPIC: &str = "amorphos-feeds-grown";

pub(super) struct Hints {
    pub(super) us: HostName,
    pub(super) feeds: Vec<Arc<Declared>>,
    pub(super) requests: Arc<Requests>,
    pub(super) watches: Mutex<Watches>,
    /// What the other replicas have yet to hear of.
    pub(super) untold: Mutex<HashSet<Topic>>,
    pub(super) wake: Notify,
}

impl Hints {
    /// For after a commit.
    pub(super) fn grew(&self, topic: Topic) {
        let is_untold =
            self.requests.replicas.is_clustered() && self.untold.lock().insert(topic.clone());
        if self.watches.lock().grew(topic) || is_untold {
            self.wake.notify_one();
        }
    }

    pub(super) async fn send(self: Arc<Self>) {
        loop {
            let hints = self.watches.lock().hints(Instant::now());
            for (peer, hint) in hints {
                let to = Address::new(peer, PROTOCOL, FOLLOWER, HINT);
                _ = Draft::new(&self.us, None, to, &hint).map(|hint| self.requests.notify(hint));
                tokio::task::coop::consume_budget().await;
            }
            self.tell_replicas().await;
            let deadline = self.watches.lock().deadline();
            match deadline {
                Some(at) => _ = timeout_at(at, self.wake.notified()).await,
                None => self.wake.notified().await,
            }
        }
    }

    async fn tell_replicas(&self) {
        let untold = std::mem::take(&mut *self.untold.lock());
        let named = untold
            .iter()
            .map(|(feed, topic)| (&self.feeds[*feed].path, topic));
        if !untold.is_empty()
            && let Ok(note) = serde_json::to_vec(&named.collect::<Vec<_>>())
        {
            _ = (self.requests.replicas.tell_others(GROWN_TOPIC, note.into())).await;
        }
    }

    pub(super) async fn hear_replicas(self: Arc<Self>, mut notes: Subscription) {
        while let Some(note) = notes.next().await {
            let grown: Vec<(String, String)> = serde_json::from_slice(&note).unwrap_or_default();
            for (path, topic) in grown {
                if let Some(feed) = self.feeds.iter().position(|feed| feed.path == path)
                    && self.watches.lock().grew((feed, topic.into()))
                {
                    self.wake.notify_one();
                }
            }
        }
    }
}
