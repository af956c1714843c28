//! The keys in use, and their rotation. Every replica publishes a key before any signs with it.

use std::sync::Arc;
use std::time::Duration;

use amorphos_core::HostName;
use bytes::Bytes;
use parking_lot::RwLock;

use super::replay::Replay;
use super::{KeyStore, Keyring};
use crate::base::{Error, ErrorKind, Refusal, Replicas, StartError, clock};

/// An empty note that says to read the keys again.
const ROTATED_TOPIC: &str = "amorphos-keys";
/// How often a replica looks for a rotation whose note was lost.
const REPLICA_CHECK: Duration = Duration::from_secs(2);

pub(crate) struct Identity {
    key_store: Box<dyn KeyStore>,
    replay: Replay,
    keyring: RwLock<Arc<Keyring>>,
    changing: tokio::sync::Mutex<()>,
}

impl Identity {
    pub(crate) async fn open(key_store: Box<dyn KeyStore>) -> Result<Self, StartError> {
        let keyring = key_store
            .load_or_create()
            .await
            .map_err(StartError::Identity)?;
        Ok(Self {
            key_store,
            replay: Replay::default(),
            keyring: RwLock::new(Arc::new(keyring)),
            changing: Default::default(),
        })
    }

    pub(crate) fn keyring(&self) -> Arc<Keyring> {
        Arc::clone(&self.keyring.read())
    }

    /// Whether other replicas have the same keys.
    pub(crate) fn is_shared(&self) -> bool {
        self.key_store.is_shared()
    }

    /// Uses up the id of another host's assertion, so that it cannot be replayed.
    pub(crate) async fn spend(&self, issuer: &HostName, jti: &str) -> Result<(), Refusal> {
        self.replay.spend(issuer, jti, &*self.key_store).await
    }

    /// Makes a new key that signs after `notice`, keeps the old ones published for `overlap` more,
    /// and returns the new key's id.
    pub(crate) async fn rotate(
        &self,
        notice: Duration,
        overlap: Duration,
        replicas: &Replicas,
    ) -> Result<String, Error> {
        let _one_at_a_time = self.changing.lock().await;

        let notice = if self.is_shared() {
            notice.max(REPLICA_CHECK * 3)
        } else {
            notice
        };
        let current = self.keyring();
        // The notice runs from when the database is had, which can take seconds.
        let rotate = |old: &Keyring| old.rotated(clock::seconds(), notice, overlap);
        let rotated = self.key_store.change(&current, &rotate);
        let rotated = rotated
            .await
            .map_err(|error| Error::new(ErrorKind::Unavailable, error))?;
        let id = rotated.newest().to_owned();
        *self.keyring.write() = Arc::new(rotated);
        // Leaked keys end without notice, so the others must not wait for their next look.
        _ = replicas.publish(None, ROTATED_TOPIC, Bytes::new()).await;
        Ok(id)
    }

    /// Takes up other replicas' rotations for as long as it runs.
    pub(crate) async fn follow_replicas(self: Arc<Self>, replicas: Replicas) {
        let mut rotations = replicas.subscribe(ROTATED_TOPIC);
        while self.is_shared() && rotations.note_or_timeout(REPLICA_CHECK).await {
            let _one_at_a_time = self.changing.lock().await;
            match self.key_store.load().await {
                Ok(Some(keyring)) => *self.keyring.write() = Arc::new(keyring),
                Ok(None) => tracing::warn!("the host's keys are gone from the database"),
                Err(error) => tracing::debug!(%error, "cannot check for a key rotation"),
            }
        }
    }
}
