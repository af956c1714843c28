//! The grants that this host is waiting for. A state starts with the id of the replica that waits,
//! so that whichever replica gets the grant can pass it on.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::HostName;
use amorphos_host::Host;
use amorphos_host::connection::Refusal;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::oneshot;

use crate::link::Grant;

const TOPIC: &str = "https-token";
const REPLICA_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
pub(super) struct Granted {
    host: HostName,
    state: String,
    #[serde(flatten)]
    grant: Grant,
}

#[derive(Serialize, Deserialize)]
enum Note {
    /// For the replica that waits, which says under `ticket` whether it did.
    Granted {
        granted: Granted,
        from: String,
        ticket: String,
    },
    Verdict {
        ticket: String,
        awaited: bool,
    },
}

/// Values on their way, by unguessable key and the host that they concern.
struct Slots<T>(Mutex<HashMap<(String, HostName), oneshot::Sender<T>>>);

impl<T> Default for Slots<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Slots<T> {
    fn open(&self, host: &Host, peer: &HostName) -> Expected<'_, T> {
        let mut random = [0; 16];
        getrandom::fill(&mut random).expect("the system has a source of randomness");
        let key = (
            format!(
                "{}-{:032x}",
                host.replicas().id(),
                u128::from_le_bytes(random)
            ),
            peer.clone(),
        );
        let (sender, value) = oneshot::channel();
        self.0.lock().insert(key.clone(), sender);
        Expected {
            slots: self,
            key,
            value,
        }
    }

    fn fill(&self, key: String, peer: HostName, value: T) -> bool {
        let slot = self.0.lock().remove(&(key, peer));
        slot.is_some_and(|slot| slot.send(value).is_ok())
    }
}

/// An open slot, closed when dropped.
pub(super) struct Expected<'a, T> {
    slots: &'a Slots<T>,
    key: (String, HostName),
    value: oneshot::Receiver<T>,
}

impl<T> Expected<'_, T> {
    pub(super) fn key(&self) -> &str {
        &self.key.0
    }

    pub(super) async fn value(&mut self) -> Option<T> {
        (&mut self.value).await.ok()
    }
}

impl<T> Drop for Expected<'_, T> {
    fn drop(&mut self) {
        self.slots.0.lock().remove(&self.key);
    }
}

#[derive(Default)]
pub(super) struct Waiting {
    grants: Slots<Grant>,
    verdicts: Slots<bool>,
}

impl Waiting {
    pub(super) fn expect(&self, host: &Host, peer: &HostName) -> Expected<'_, Grant> {
        self.grants.open(host, peer)
    }

    /// Hands a grant to whoever waits for it, and says whether anyone did.
    pub(super) async fn fulfil(&self, host: &Host, granted: Granted) -> Result<bool, Refusal> {
        let replicas = host.replicas();
        let replica = granted
            .state
            .split('-')
            .next()
            .unwrap_or_default()
            .to_owned();
        if !replicas.is_clustered() || replica == replicas.id() {
            return Ok(self.grants.fill(granted.state, granted.host, granted.grant));
        }
        replicas
            .check()
            .map_err(|_| Refusal::unavailable("this host's replicas cannot reach each other"))?;
        let mut verdict = self.verdicts.open(host, host.name());
        let note = Note::Granted {
            granted,
            from: replicas.id().to_owned(),
            ticket: verdict.key().to_owned(),
        };
        if replicas
            .send_to(&replica, TOPIC, json!(note).to_string())
            .await
            .is_err()
        {
            return Ok(false);
        }
        Ok(tokio::time::timeout(REPLICA_PATIENCE, verdict.value()).await == Ok(Some(true)))
    }

    pub(super) fn listen_to_replicas(self: &Arc<Self>, host: &Host) {
        let (waiting, us, replicas) = (
            Arc::clone(self),
            host.name().clone(),
            host.replicas().clone(),
        );
        let mut notes = replicas.subscribe(TOPIC);
        host.spawn(async move {
            while let Some(note) = notes.next().await {
                match serde_json::from_slice(&note) {
                    Ok(Note::Granted {
                        granted,
                        from,
                        ticket,
                    }) => {
                        let awaited =
                            waiting
                                .grants
                                .fill(granted.state, granted.host, granted.grant);
                        _ = replicas
                            .send_to(
                                &from,
                                TOPIC,
                                json!(Note::Verdict { ticket, awaited }).to_string(),
                            )
                            .await;
                    }
                    Ok(Note::Verdict { ticket, awaited }) => {
                        _ = waiting.verdicts.fill(ticket, us.clone(), awaited)
                    }
                    Err(_) => tracing::warn!("cannot read a note from another replica"),
                }
            }
        });
    }
}
