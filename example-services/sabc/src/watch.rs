//! Notices sessions that end in the store: by expiry, by `sessions-per-user` or with their account.
//!
//! An sABC client may only listen, so no request of its own would find that out. And another
//! process may remove an account, so nothing but looking does.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use amorphos::{Failure, Host};
use amorphos_bridge::{Session, Sessions};
use parking_lot::Mutex;
use tokio::time::sleep;

const PERIOD: Duration = Duration::from_secs(5);

/// Sessions by their ids, each with a `T` to give back once it has ended.
pub(crate) struct Watch<T> {
    sessions: Sessions,
    watched: Mutex<HashMap<String, T>>,
}

impl<T> Watch<T> {
    pub(crate) fn new(sessions: Sessions) -> Self {
        let watched = Mutex::default();
        Self { sessions, watched }
    }

    /// The session must be committed by now.
    pub(crate) fn add(&self, id: &str, value: T) {
        self.watched.lock().insert(id.to_owned(), value);
    }

    pub(crate) fn remove(&self, id: &str) {
        self.watched.lock().remove(id);
    }

    /// Waits for the next look, and takes out the sessions that have ended.
    pub(crate) async fn next_ended(&self, host: &Host) -> Vec<T> {
        sleep(PERIOD).await;
        self.take_ended(host).await.unwrap_or_else(|failure| {
            tracing::debug!(%failure, "cannot look for sABC sessions that have ended");
            Vec::new()
        })
    }

    async fn take_ended(&self, host: &Host) -> Result<Vec<T>, Failure> {
        // Listed first, so that one which opens during the query is not taken for ended.
        let mut ended: HashSet<_> = self.watched.lock().keys().cloned().collect();
        if ended.is_empty() {
            return Ok(Vec::new());
        }
        let open = self.sessions.all(&host.store().await?).await?;
        for id in open.iter().map(Session::id) {
            ended.remove(id);
        }
        let mut watched = self.watched.lock();
        Ok(ended.iter().filter_map(|id| watched.remove(id)).collect())
    }
}
