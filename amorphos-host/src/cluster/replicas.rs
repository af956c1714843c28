//! Notes to this replica and the others. None is sent while NATS is down.

use std::sync::{Arc, OnceLock};

use amorphos_core::HostName;
use bytes::Bytes;

use super::topics::Topics;
use super::{Nats, Subscription, nats};
use crate::base::{Error, ErrorKind, StartError, Tasks, opaque_debug};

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
    bus: OnceLock<nats::Bus>,
}

impl Replicas {
    pub(crate) fn new(id: &str) -> Self {
        Self(Arc::new(Shared {
            id: id.to_owned(),
            topics: Topics::default(),
            bus: OnceLock::new(),
        }))
    }

    pub(crate) async fn join(
        &self,
        name: &HostName,
        nats: &Nats,
        store: Option<&amorphos_store::Store>,
        tasks: &Tasks,
    ) -> Result<(), StartError> {
        let bus = nats::Bus::connect(name, self.id(), nats, store, &self.0.topics, tasks)
            .await
            .map_err(StartError::Cluster)?;
        _ = self.0.bus.set(bus);
        Ok(())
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
        match self.0.bus.get().and_then(nats::Bus::trouble) {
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
            self.0.topics.deliver(topic, &note.into());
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
        self.0.topics.deliver(topic, &note);
        self.tell_others(topic, note).await
    }

    pub(crate) async fn tell_others(&self, topic: &str, note: Bytes) -> Result<(), Error> {
        self.publish(None, topic, note).await
    }

    async fn publish(&self, replica: Option<&str>, topic: &str, note: Bytes) -> Result<(), Error> {
        self.check()?;
        let Some(bus) = self.0.bus.get() else {
            return Ok(());
        };
        bus.publish(replica, topic, note).await.map_err(|error| {
            Error::new(
                ErrorKind::Unavailable,
                format!("cannot publish to NATS: {error}"),
            )
        })
    }
}

opaque_debug!(Replicas);
