//! Notes to this replica and the others. A lone host is its own only replica, so code that sends
//! notes works the same with and without a cluster.

use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use bytes::Bytes;

use super::topics::Topics;
use super::{Error, ErrorKind, Subscription, Tasks, opaque_debug};

/// What carries notes to the other replicas of a cluster.
#[async_trait]
pub(crate) trait Bus: Send + Sync {
    /// Why the other replicas cannot be reached, if they cannot.
    fn trouble(&self) -> Option<String>;

    /// Sends a note to one replica, or to all the others.
    async fn publish(&self, replica: Option<&str>, topic: &str, note: Bytes) -> Result<(), Error>;

    async fn close(&self);
}

/// The replicas of a host. A note is delivered at most once: keep what must not be lost in the
/// store, and send a note to say that it is there. One sender's broadcasts stay in order, and so do
/// its notes to one replica, but the two kinds may pass each other.
///
/// Topics that start with `amorphos-` are taken.
#[derive(Clone)]
pub struct Replicas(Arc<Shared>);

struct Shared {
    id: String,
    topics: Topics,
    tasks: Tasks,
    bus: OnceLock<Box<dyn Bus>>,
}

impl Replicas {
    pub(crate) fn new(id: &str, tasks: Tasks) -> Self {
        Self(Arc::new(Shared {
            id: id.to_owned(),
            topics: Topics::default(),
            tasks,
            bus: OnceLock::new(),
        }))
    }

    #[cfg_attr(not(feature = "nats"), allow(dead_code))]
    pub(crate) fn join(&self, bus: impl Bus + 'static) {
        _ = self.0.bus.set(Box::new(bus));
    }

    /// Hands a note to the subscribers at this replica.
    pub(crate) fn deliver(&self, topic: &str, note: &Bytes) {
        self.0.topics.deliver(topic, note);
    }

    pub(crate) async fn leave(&self) {
        self.0.topics.close();
        if let Some(bus) = self.0.bus.get() {
            bus.close().await;
        }
    }

    /// This replica's name: letters and digits, new at each start.
    pub fn id(&self) -> &str {
        &self.0.id
    }

    /// Whether there may be other replicas.
    pub fn is_clustered(&self) -> bool {
        self.0.bus.get().is_some()
    }

    /// Fails while the other replicas cannot be reached, and says why.
    pub fn check(&self) -> Result<(), Error> {
        match self.0.bus.get().and_then(|bus| bus.trouble()) {
            Some(cause) => Err(Error::new(ErrorKind::Unavailable, cause)),
            None => Ok(()),
        }
    }

    /// Starts taking the notes on `topic`. Past 4,096 unread, more are dropped.
    pub fn subscribe(&self, topic: &str) -> Subscription {
        self.0.topics.subscribe(topic)
    }

    /// Sends a note to the replica with this [`id`](Self::id). If that is gone, the note is lost.
    pub async fn send_to(
        &self,
        replica: &str,
        topic: &str,
        note: impl Into<Bytes>,
    ) -> Result<(), Error> {
        if replica == self.id() {
            self.deliver(topic, &note.into());
            Ok(())
        } else if !replica.is_empty()
            && replica.len() <= 64
            && replica.bytes().all(|byte| byte.is_ascii_hexdigit())
        {
            self.publish(Some(replica), topic, note.into()).await
        } else {
            Err(Error::new(
                ErrorKind::Invalid,
                format!("{replica:?} is not the id of a replica"),
            ))
        }
    }

    /// Sends a note to every replica. This one gets it even if the others cannot be reached.
    pub async fn broadcast(&self, topic: &str, note: impl Into<Bytes>) -> Result<(), Error> {
        let note = note.into();
        self.deliver(topic, &note);
        self.publish(None, topic, note).await
    }

    /// Sends a note to the other replicas in the background. Nobody learns if it is lost.
    pub(crate) fn tell_others(&self, topic: &'static str, note: impl Into<Bytes>) {
        if self.is_clustered() {
            let (replicas, note) = (self.clone(), note.into());
            let tell = async move { _ = replicas.publish(None, topic, note).await };
            self.0.tasks.spawn(tell);
        }
    }

    /// In a cluster, calls `take` with each note on `topic` until the host stops.
    pub(crate) fn on_note(&self, topic: &str, take: impl Fn(&[u8]) + Send + 'static) {
        if self.is_clustered() {
            let mut notes = self.subscribe(topic);
            self.0.tasks.spawn(async move {
                while let Some(note) = notes.next().await {
                    take(&note);
                }
            });
        }
    }

    /// Sends a note to one other replica, or to all the others.
    pub(crate) async fn publish(
        &self,
        replica: Option<&str>,
        topic: &str,
        note: Bytes,
    ) -> Result<(), Error> {
        self.check()?;
        match self.0.bus.get() {
            Some(bus) => bus.publish(replica, topic, note).await,
            None => Ok(()),
        }
    }
}

opaque_debug!(Replicas);
