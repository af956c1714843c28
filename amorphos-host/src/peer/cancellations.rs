//! Which of a peer's running requests it has cancelled. Nothing is kept for a request unless it is
//! cancelled or its handler asks, so other requests pay nothing for this.

use std::collections::HashMap;

use lru::LruCache;
use tokio_util::sync::CancellationToken;

/// How many cancellations are kept beyond one for each running request. A cancellation can overtake
/// its request, or come after the answer.
const SPARE: usize = 64;

pub(crate) struct Cancellations {
    /// By the id of the request.
    watched: HashMap<String, CancellationToken>,
    /// The latest that no handler has asked about yet.
    unclaimed: LruCache<String, ()>,
}

impl Default for Cancellations {
    fn default() -> Self {
        Self {
            watched: HashMap::new(),
            unclaimed: LruCache::unbounded(),
        }
    }
}

impl Cancellations {
    /// Notes that the peer no longer waits for `id`, while it has `running` requests here.
    pub(crate) fn cancel(&mut self, id: String, running: usize) {
        match self.watched.get(&id) {
            Some(token) => token.cancel(),
            None => _ = self.unclaimed.put(id, ()),
        }
        while self.unclaimed.len() > running + SPARE {
            self.unclaimed.pop_lru();
        }
    }

    /// A token that is cancelled with the request `id`, until [`unwatch`](Self::unwatch).
    pub(crate) fn watch(&mut self, id: &str) -> CancellationToken {
        let token = self.watched.entry(id.to_owned()).or_default();
        if self.unclaimed.pop(id).is_some() {
            token.cancel();
        }
        token.clone()
    }

    pub(crate) fn unwatch(&mut self, id: &str) {
        self.watched.remove(id);
    }
}
