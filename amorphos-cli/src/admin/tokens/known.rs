//! The tokens in force at this replica. They are held in memory, so a request costs the database
//! nothing, and a token goes on working while that is down.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amorphos::Host;
use amorphos::trace::Trace;
use axum::Extension;
use axum::http::StatusCode;
use parking_lot::RwLock;
use tokio::sync::Mutex;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::table::{self, PREFIX, Token, hash};
use crate::admin::problem::Problem;

const CHANGED_TOPIC: &str = "amorphos-tokens";
/// How often the tokens are read again, in case word of a removal was lost.
const POLL: Duration = Duration::from_secs(2);

/// A token that is in force until `removed`.
pub(in crate::admin) struct Grant {
    pub(super) token: Token,
    pub(super) removed: CancellationToken,
}

/// A request's token, unless that is the admin token.
pub(in crate::admin) type Limited = Option<Extension<Arc<Grant>>>;

impl Grant {
    pub(super) fn has(&self, protocol: &str) -> bool {
        let mut own = self.token.protocols.iter();
        own.any(|own| own.eq_ignore_ascii_case(protocol))
    }
}

/// Whether a listing, which has no payloads, may show `token` a message in `protocol`.
pub(in crate::admin) fn sees(token: &Limited, protocol: &str) -> bool {
    (token.as_ref()).is_none_or(|grant| grant.token.read_only || grant.has(protocol))
}

pub(in crate::admin) fn protocol_of(trace: &Trace) -> &str {
    trace.to.split('/').nth(1).unwrap_or_default()
}

pub(in crate::admin) fn not_allowed(what: &str) -> Problem {
    let reason = format!("this token may not {what}; `amorphos tokens list` shows what it is for");
    Problem::new(StatusCode::FORBIDDEN, "not-allowed", reason)
}

pub(in crate::admin) struct Known {
    host: Host,
    by_hash: RwLock<HashMap<String, Arc<Grant>>>,
    /// When the latest read began, and why it failed if it did. Held during a read.
    last_read: Mutex<Option<(Instant, Result<(), Problem>)>>,
}

impl Known {
    /// Nothing is read until a token is first shown or changed.
    pub(in crate::admin) fn start(host: &Host) -> Arc<Self> {
        let known = Arc::new(Self {
            host: host.clone(),
            by_hash: RwLock::default(),
            last_read: Mutex::default(),
        });
        let (kept, mut notes) = (known.clone(), host.replicas().subscribe(CHANGED_TOPIC));
        host.spawn(async move {
            while let note @ (Ok(Some(_)) | Err(_)) = timeout(POLL, notes.next()).await {
                if note.is_ok() || !kept.by_hash.read().is_empty() {
                    _ = kept.read().await;
                }
            }
        });
        known
    }

    fn held(&self, token: &str) -> Option<Arc<Grant>> {
        self.by_hash.read().get(&hash(token)).cloned()
    }

    pub(in crate::admin) fn has(&self, token: &str) -> bool {
        self.held(token).is_some()
    }

    /// A token that is not held may have been made just now at another replica, so it is looked for.
    pub(in crate::admin) async fn find(&self, token: &str) -> Result<Option<Arc<Grant>>, Problem> {
        if !token.starts_with(PREFIX) {
            return Ok(None);
        }
        if let Some(grant) = self.held(token) {
            return Ok(Some(grant));
        }
        self.read().await?;
        Ok(self.held(token))
    }

    /// Puts a change in force here, and tells the other replicas.
    pub(super) async fn changed(&self) -> Result<(), Problem> {
        let telling = self.host.replicas().broadcast(CHANGED_TOPIC, "");
        tokio::join!(self.read(), telling).0
    }

    /// Puts in force what is stored. Those who wait for one read share the next, so a flood of wrong
    /// tokens takes one connection to the database, and holds up no removal.
    async fn read(&self) -> Result<(), Problem> {
        let (asked, mut last) = (Instant::now(), self.last_read.lock().await);
        if let Some((_, outcome)) = last.as_ref().filter(|(began, _)| *began > asked) {
            return outcome.clone();
        }
        let began = Instant::now();
        let stored = async { table::list(&self.host.store().await?).await }.await;
        let outcome = stored.map(|stored| self.replace(stored.tokens));
        *last = Some((began, outcome.clone()));
        outcome
    }

    fn replace(&self, stored: Vec<Token>) {
        let mut held = self.by_hash.write();
        let mut old = std::mem::take(&mut *held);
        for token in stored {
            let (hash, removed) = (token.hash.clone(), CancellationToken::new());
            let grant = old
                .remove(&hash)
                .unwrap_or_else(|| Arc::new(Grant { token, removed }));
            held.insert(hash, grant);
        }
        old.values().for_each(|grant| grant.removed.cancel());
    }
}
