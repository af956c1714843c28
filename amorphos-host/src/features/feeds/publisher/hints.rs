//! Sends the hints that [`Watches`] says are due, and tells the other replicas which topics grew.
//! Nothing here is retried: a watcher learns at its next renewal what it has missed.

use std::collections::HashSet;
use std::sync::Arc;

use amorphos_core::Address;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::Declared;
use super::watches::{Topic, Watches};
use crate::features::feeds::wire::{FOLLOWER, HINT, PROTOCOL};
use crate::rpc::Engine;

pub(super) const GROWN_TOPIC: &str = "amorphos-feeds-grown";

pub(super) struct Hints {
    /// A feed keeps its place for good, even once it is retired, since watches name it by that.
    pub(super) feeds: RwLock<Vec<Arc<Declared>>>,
    pub(super) engine: Arc<Engine>,
    pub(super) watches: Mutex<Watches>,
    /// What the other replicas have yet to hear of.
    pub(super) untold: Mutex<HashSet<Topic>>,
    pub(super) wake: Notify,
}

impl Hints {
    pub(super) fn feed(&self, place: usize) -> Arc<Declared> {
        self.feeds.read()[place].clone()
    }

    /// The places of the feeds in use that `picks` says.
    pub(super) fn places(&self, picks: impl Fn(&Declared) -> bool) -> Vec<usize> {
        let feeds = self.feeds.read();
        let is_meant = |at: &usize| picks(&feeds[*at]) && !feeds[*at].retired.is_cancelled();
        (0..feeds.len()).filter(is_meant).collect()
    }

    /// For after a commit.
    pub(super) fn grew(&self, topic: Topic) {
        let is_untold =
            self.engine.replicas.is_clustered() && self.untold.lock().insert(topic.clone());
        if self.watches.lock().grew(topic) || is_untold {
            self.wake.notify_one();
        }
    }

    pub(super) async fn send(self: Arc<Self>) {
        loop {
            let hints = self.watches.lock().hints(Instant::now());
            for (peer, hint) in hints {
                let to = Address::new(peer, PROTOCOL, FOLLOWER, HINT);
                _ = self.engine.notify(None, to, &hint);
                tokio::task::coop::consume_budget().await;
            }
            self.tell_replicas();
            let deadline = self.watches.lock().deadline();
            match deadline {
                Some(at) => _ = timeout_at(at, self.wake.notified()).await,
                None => self.wake.notified().await,
            }
        }
    }

    fn tell_replicas(&self) {
        let untold = std::mem::take(&mut *self.untold.lock());
        let named = untold
            .iter()
            .map(|(feed, topic)| (self.feed(*feed).path.clone(), topic));
        if !untold.is_empty()
            && let Ok(note) = serde_json::to_vec(&named.collect::<Vec<_>>())
        {
            self.engine.replicas.tell_others(GROWN_TOPIC, note);
        }
    }

    pub(super) fn hear_replica(&self, note: &[u8]) {
        let grown: Vec<(String, String)> = serde_json::from_slice(note).unwrap_or_default();
        for (path, topic) in grown {
            if let Some(feed) = self.places(|feed| feed.path == path).pop()
                && self.watches.lock().grew((feed, topic.into()))
            {
                self.wake.notify_one();
            }
        }
    }
}
