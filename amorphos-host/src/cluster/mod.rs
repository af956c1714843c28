//! One host as several replicas: notes from one replica to another. See `docs/cluster.md`.
//!
//! Code written against [`Replicas`] works unchanged on a lone host, which is its own only replica.

#[cfg_attr(not(feature = "nats"), path = "no_nats.rs")]
mod nats;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

pub use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::net::Pem;
use crate::{Error, ErrorKind, Host, StartError};

/// Notes that one subscriber may leave unread before more are dropped.
const UNREAD: usize = 4096;

/// How to reach the NATS server, or servers, that replicas talk through.
#[derive(Clone)]
#[cfg_attr(not(feature = "nats"), allow(dead_code))]
pub struct Nats {
    url: String,
    trusted: Vec<Pem>,
    certificate: Option<(Pem, Pem)>,
    credentials: Option<PathBuf>,
}

impl Nats {
    /// `nats://HOST:PORT`, or `tls://` to insist on TLS, with `USER:PASSWORD@` or `TOKEN@` before
    /// the host if need be. Separate several servers with commas; the first one's login is for all.
    pub fn new(url: impl Into<String>) -> Self {
        Self {
            url: url.into(),
            trusted: Vec::new(),
            certificate: None,
            credentials: None,
        }
    }

    /// Trusts these certificate authorities for NATS, beside the system's, and insists on TLS.
    #[must_use]
    pub fn trust(mut self, authorities: Pem) -> Self {
        self.trusted.push(authorities);
        self
    }

    /// Shows NATS a client certificate, and insists on TLS.
    #[must_use]
    pub fn certificate(mut self, chain: Pem, key: Pem) -> Self {
        self.certificate = Some((chain, key));
        self
    }

    /// Logs in with a NATS `.creds` file.
    #[must_use]
    pub fn credentials_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.credentials = Some(path.into());
        self
    }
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
    subscribers: Mutex<HashMap<String, Vec<mpsc::Sender<Bytes>>>>,
    bus: OnceLock<nats::Bus>,
}

/// The notes on one topic that reach this replica.
pub struct Subscription(mpsc::Receiver<Bytes>);

impl Subscription {
    /// The next note, or `None` once the host has stopped.
    pub async fn next(&mut self) -> Option<Bytes> {
        self.0.recv().await
    }
}

impl Replicas {
    pub(crate) fn new(id: &str) -> Self {
        Self(Arc::new(Shared {
            id: id.to_owned(),
            subscribers: Mutex::default(),
            bus: OnceLock::new(),
        }))
    }

    pub(crate) async fn join(&self, host: &Host, nats: &Nats) -> Result<(), StartError> {
        let bus = nats::Bus::connect(host, nats)
            .await
            .map_err(StartError::Cluster)?;
        _ = self.0.bus.set(bus);
        Ok(())
    }

    pub(crate) async fn leave(&self) {
        self.0.subscribers.lock().clear();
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

    /// Fails while the other replicas cannot be reached.
    pub fn check(&self) -> Result<(), Error> {
        match self.0.bus.get() {
            Some(bus) if !bus.is_connected() => {
                Err(Error::new(ErrorKind::Unavailable, "NATS is down"))
            }
            _ => Ok(()),
        }
    }

    /// Starts taking the notes on `topic`. Past 4,096 unread, more are dropped.
    pub fn subscribe(&self, topic: &str) -> Subscription {
        let (subscriber, notes) = mpsc::channel(UNREAD);
        self.0
            .subscribers
            .lock()
            .entry(topic.to_owned())
            .or_default()
            .push(subscriber);
        Subscription(notes)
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

    fn deliver(&self, topic: &str, note: &Bytes) {
        if let Some(subscribers) = self.0.subscribers.lock().get_mut(topic) {
            subscribers.retain(|subscriber| {
                _ = subscriber.try_send(note.clone());
                !subscriber.is_closed()
            });
        }
    }
}
