//! What waits to be written to each native client. Pushing never waits: a client that falls too far
//! behind is disconnected.

use std::collections::HashMap;
use std::sync::Arc;

use amorphos::{Failure, Host};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

use crate::Limits;
use crate::notes::take_notes;

/// A bounded queue of pushes `T` for each native client that is connected to this host, under a key
/// such as its user's name or its session's id.
pub struct PushQueues<T>(Arc<Shared<T>>);

struct Shared<T> {
    topic: String,
    queued_bytes: usize,
    queues: Mutex<HashMap<String, Vec<Sender<T>>>>,
}

struct Sender<T> {
    /// Bounded by `room`, of which each push holds its size.
    pushes: mpsc::UnboundedSender<(T, OwnedSemaphorePermit)>,
    room: Arc<Semaphore>,
    overflowed: CancellationToken,
}

/// One connection's pushes. Dropping it takes the connection off the list.
pub struct PushQueue<T> {
    all: PushQueues<T>,
    key: String,
    pushes: mpsc::UnboundedReceiver<(T, OwnedSemaphorePermit)>,
    overflowed: CancellationToken,
}

impl<T> Clone for PushQueues<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T: Clone + Serialize + DeserializeOwned + Send + 'static> PushQueues<T> {
    /// The queues of `protocol`'s clients.
    pub fn new(protocol: &str, limits: &Limits) -> Self {
        Self(Arc::new(Shared {
            topic: format!("{protocol}-pushes"),
            queued_bytes: limits.queued_bytes,
            queues: Mutex::default(),
        }))
    }

    /// Starts taking pushes from other replicas. Call it once, at launch.
    pub fn start(&self, host: &Host) {
        let all = self.clone();
        take_notes(
            host,
            &self.0.topic,
            move |host, (origin, key, push): (String, String, T)| {
                if origin != host.replicas().id() {
                    all.push_here(&key, &push);
                }
            },
        );
    }

    /// Lists a connection under `key`, which several may share.
    pub fn register(&self, key: &str) -> PushQueue<T> {
        let (sender, pushes) = mpsc::unbounded_channel();
        let overflowed = CancellationToken::new();
        let queue = Sender {
            pushes: sender,
            room: Arc::new(Semaphore::new(self.0.queued_bytes)),
            overflowed: overflowed.clone(),
        };
        self.0
            .queues
            .lock()
            .entry(key.to_owned())
            .or_default()
            .push(queue);
        PushQueue {
            all: self.clone(),
            key: key.to_owned(),
            pushes,
            overflowed,
        }
    }

    /// Queues `push` for the connections under `key` on this replica, and says how many took it. It
    /// never waits: a connection whose queue would pass `queued-bytes`, as JSON, overflows instead.
    pub fn push_here(&self, key: &str, push: &T) -> usize {
        let size = serde_json::to_vec(push).map_or(1, |json| json.len());
        let size = u32::try_from(size).unwrap_or(u32::MAX);
        let offer = |queue: &&Sender<T>| match Arc::clone(&queue.room).try_acquire_many_owned(size)
        {
            Ok(room) => queue.pushes.send((push.clone(), room)).is_ok(),
            Err(_) => {
                queue.room.close();
                queue.overflowed.cancel();
                false
            }
        };
        self.0
            .queues
            .lock()
            .get(key)
            .map_or(0, |queues| queues.iter().filter(offer).count())
    }

    /// Like [`push_here`](Self::push_here), on every replica. Other replicas get it at most once,
    /// and this one does even if it fails because they cannot be reached.
    pub async fn push(&self, host: &Host, key: &str, push: T) -> Result<(), Failure> {
        self.push_here(key, &push);
        let replicas = host.replicas();
        if replicas.is_clustered() {
            let note =
                serde_json::to_vec(&(replicas.id(), key, push)).map_err(|_| Failure::internal())?;
            replicas.broadcast(&self.0.topic, note).await?;
        }
        Ok(())
    }
}

impl<T> PushQueue<T> {
    /// The next push, or `None` once the queue has overflowed: then disconnect. Cancelling this loses
    /// nothing.
    pub async fn next(&mut self) -> Option<T> {
        let (push, _room) = self
            .overflowed
            .run_until_cancelled(self.pushes.recv())
            .await??;
        Some(push)
    }

    /// Ends when the queue overflows. Race writes against it, to disconnect without waiting for
    /// `write-timeout`.
    pub fn overflowed(&self) -> impl Future<Output = ()> + Send + use<T> {
        self.overflowed.clone().cancelled_owned()
    }
}

impl<T> Drop for PushQueue<T> {
    fn drop(&mut self) {
        self.pushes.close();
        let mut all = self.all.0.queues.lock();
        if let Some(queues) = all.get_mut(&self.key) {
            queues.retain(|queue| !queue.pushes.is_closed());
            if queues.is_empty() {
                all.remove(&self.key);
            }
        }
    }
}

crate::debug_only! { PushQueues<T> {} }
crate::debug_only! { PushQueue<T> {} }

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_client_that_stops_reading_overflows_at_the_bound_and_holds_nobody_up() {
        let limits = Limits {
            queued_bytes: 3,
            ..Limits::default()
        };
        let clients = PushQueues::<u8>::new("lab", &limits);
        let (mut reading, mut deaf) = (clients.register("ada"), clients.register("ada"));
        for (digit, takers) in [(1, 2), (2, 2), (3, 2), (4, 1), (5, 1)] {
            assert_eq!(clients.push_here("ada", &digit), takers);
            assert_eq!(reading.next().await, Some(digit));
        }
        deaf.overflowed().await;
        assert_eq!(deaf.next().await, None);
    }

    #[test]
    fn a_push_reaches_only_its_key_and_only_while_it_is_registered() {
        let clients = PushQueues::<u8>::new("lab", &Limits::default());
        let (first, second) = (clients.register("ada"), clients.register("ada"));
        assert_eq!(clients.push_here("bo", &1), 0);
        drop(first);
        assert_eq!(clients.push_here("ada", &1), 1);
        drop(second);
        assert!(!clients.0.queues.lock().contains_key("ada"));
    }
}
