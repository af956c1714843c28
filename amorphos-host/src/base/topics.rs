//! Hands notes to this replica's subscribers. One that does not read holds up no other.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::opaque_debug;

/// Notes that one subscriber may leave unread before more are dropped.
const UNREAD: usize = 4096;

/// The notes on one topic that reach this replica.
pub struct Subscription(mpsc::Receiver<Bytes>);

impl Subscription {
    /// The next note, or `None` once the host has stopped.
    pub async fn next(&mut self) -> Option<Bytes> {
        self.0.recv().await
    }

    /// Waits for a note, but no longer than `poll`, since notes can be lost. Gives `false` once the
    /// host has stopped.
    pub(crate) async fn note_or_timeout(&mut self, poll: Duration) -> bool {
        tokio::time::timeout(poll, self.next()).await != Ok(None)
    }
}

opaque_debug!(Subscription);

#[derive(Clone, Default)]
pub(super) struct Topics(Arc<Mutex<HashMap<String, Vec<mpsc::Sender<Bytes>>>>>);

impl Topics {
    pub(super) fn subscribe(&self, topic: &str) -> Subscription {
        let (subscriber, notes) = mpsc::channel(UNREAD);
        self.0
            .lock()
            .entry(topic.to_owned())
            .or_default()
            .push(subscriber);
        Subscription(notes)
    }

    pub(super) fn deliver(&self, topic: &str, note: &Bytes) {
        if let Some(subscribers) = self.0.lock().get_mut(topic) {
            subscribers.retain(|subscriber| {
                _ = subscriber.try_send(note.clone());
                !subscriber.is_closed()
            });
        }
    }

    pub(super) fn close(&self) {
        self.0.lock().clear();
    }
}
