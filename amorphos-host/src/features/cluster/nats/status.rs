//! What the bus's tasks and its users share: the connection to publish on, and why there is none.
//! The parts of one note all go out on one connection.

use std::time::Duration;

use async_nats::Client;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Mutex as FairMutex, RwLock};
use tokio::time::timeout;

use super::others::Others;
use super::parts::Sender;

pub(super) const PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Status {
    pub(super) sender: Sender,
    /// Read for as long as a note is going out.
    pub(super) client: RwLock<Option<Client>>,
    /// Why there is no connection.
    pub(super) down: Mutex<Option<String>>,
    pub(super) others: Mutex<Others>,
    /// Held while the parts of a long note go out.
    long_note: FairMutex<()>,
}

impl Status {
    pub(super) fn new(sender: Sender, client: Client) -> Self {
        Self {
            sender,
            client: RwLock::new(Some(client)),
            down: Mutex::default(),
            others: Mutex::default(),
            long_note: FairMutex::default(),
        }
    }

    pub(super) async fn publish(
        &self,
        replica: Option<&str>,
        topic: &str,
        note: Bytes,
    ) -> Result<(), String> {
        let client = self.client.read().await;
        let client = client.as_ref().ok_or("it is down")?;
        let parts = self.sender.split(topic, note, client.max_payload());
        let _turn = match parts.len() {
            1 => None,
            _ => Some(self.long_note.lock().await),
        };
        if self.down.lock().is_some() {
            // Those who waited for their turn must not each wait out a dead server.
            return Err("it is down".into());
        }
        let subject = self.sender.subject(replica);
        for part in parts {
            timeout(PATIENCE, client.publish(subject.clone(), part))
                .await
                .map_err(|_| "it is not reading")?
                .map_err(|error| error.to_string())?;
        }
        Ok(())
    }
}
