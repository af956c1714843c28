//! Other hosts' keys. Discovery fetches them and says how long they are fresh. Here they are kept
//! ready for use, and stored, so that they still serve while their host cannot be reached.

use std::sync::Arc;
use std::time::Duration;

use amorphos_core::HostName;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::key_set::{KeySet, PublicKey};
use super::tables::Tables;
use crate::base::{Error, ErrorKind, clock};
use crate::discovery::Known;
use crate::rpc::Engine;

/// For this long after a fetch has failed, the next ones are made in the background.
const FAILURE_STANDS: Duration = Duration::from_secs(300);
/// In memory, for all hosts together. A host counts as one more.
const MOST_KEYS_HELD: usize = 65_536;

pub(super) struct Issuers {
    engine: Arc<Engine>,
    tables: Arc<Tables>,
    /// With its weight, as [`MOST_KEYS_HELD`] counts it.
    held: Mutex<(LruCache<HostName, Arc<Issuer>>, usize)>,
}

struct Issuer {
    keys: KeySet,
    /// Which of discovery's fetches the keys are from, or `None` if they are from the database.
    fetched: Option<Instant>,
    failed: Mutex<Option<Instant>>,
}

impl Issuers {
    pub(super) fn new(engine: Arc<Engine>, tables: Arc<Tables>) -> Self {
        Self {
            engine,
            tables,
            held: Mutex::new((LruCache::unbounded(), 0)),
        }
    }

    /// The key `kid` of `host`, or `None` if `host` has just been asked and does not publish it.
    pub(super) async fn find(
        &self,
        host: &HostName,
        kid: &str,
    ) -> Result<Option<PublicKey>, Error> {
        self.engine.admission.check(host)?;
        let discovery = &self.engine.discovery;
        let known = discovery.cached(host);
        let seen = self.latest(host, known.as_deref()).await;
        let fetched = match seen.and_then(|seen| Some((seen.keys.find(kid)?, seen))) {
            Some((key, _)) if known.is_some_and(|known| known.is_fresh()) => return Ok(Some(key)),
            Some((key, seen)) => {
                if seen
                    .failed
                    .lock()
                    .is_some_and(|at| at.elapsed() < FAILURE_STANDS)
                {
                    discovery.refresh_when_stale(host);
                    return Ok(Some(key));
                }
                // Outside the ration for strangers, or a thief could use that up to hide a withdrawal.
                if discovery.look_up(host).await.is_err() {
                    *seen.failed.lock() = Some(Instant::now());
                    return Ok(Some(key));
                }
                discovery.cached(host)
            }
            None => {
                let has_key = |known: &Known| keys_in(known).find(kid).is_some();
                let fetched = discovery.prompted(host, has_key).await;
                Some(fetched.map_err(|cause| cannot_tell(host, &cause))?)
            }
        };
        let latest = self.latest(host, fetched.as_deref()).await;
        Ok(latest.and_then(|latest| latest.keys.find(kid)))
    }

    /// The last that we have seen of `host`, given what discovery has. It fetches nothing.
    async fn latest(&self, host: &HostName, known: Option<&Known>) -> Option<Arc<Issuer>> {
        let held = self.held.lock().0.get(host).cloned();
        if let Some(held) = &held
            && held.fetched >= known.map(|known| known.fetched)
        {
            return Some(held.clone());
        }
        let Some(known) = known else {
            return Some(self.hold(host, self.read_stored(host).await?, None));
        };
        let issuer = self.hold(host, keys_in(known), Some(known.fetched));
        if self.tables.are_possible {
            let (tables, jwks) = (&self.tables, issuer.keys.to_jwks().to_string());
            let age = clock::as_millis(known.fetched.elapsed());
            let mut stored = tables.keep_jwks(host, &jwks, age).await;
            if stored.is_ok() && held.is_none() {
                stored = tables.prune_issuers().await;
            }
            if let Err(error) = stored {
                tracing::warn!(%host, %error, "cannot store a host's keys for statements");
            }
        }
        Some(issuer)
    }

    /// A database that is down must not stop a check that the network can serve.
    async fn read_stored(&self, host: &HostName) -> Option<KeySet> {
        let tables = Some(&self.tables).filter(|tables| tables.are_possible)?;
        let warn = |error: &Error| tracing::warn!(%error, "cannot read stored keys for statements");
        let jwks = tables.jwks_of(host).await.inspect_err(warn).ok()??;
        Some(KeySet::from_jwks(&serde_json::from_str(&jwks).ok()?))
    }

    fn hold(&self, host: &HostName, keys: KeySet, fetched: Option<Instant>) -> Arc<Issuer> {
        let weigh = |issuer: Arc<Issuer>| issuer.keys.0.len() + 1;
        let issuer = Arc::new(Issuer {
            keys,
            fetched,
            failed: Mutex::default(),
        });
        let (held, weight) = &mut *self.held.lock();
        *weight += weigh(issuer.clone());
        *weight -= held.put(host.clone(), issuer.clone()).map_or(0, weigh);
        while *weight > MOST_KEYS_HELD {
            *weight -= held.pop_lru().map_or(0, |(_, old)| weigh(old));
        }
        issuer
    }
}

pub(super) fn keys_in(known: &Known) -> KeySet {
    let info = known.info();
    info.map(|info| KeySet::listed_in(&info))
        .unwrap_or_default()
}

fn cannot_tell(host: &HostName, cause: &Error) -> Error {
    let message = format!(
        "cannot tell whether the statement holds, since the keys of {host} cannot be fetched: {cause}"
    );
    match cause.kind() {
        ErrorKind::NotAllowed => cause.clone().reworded(message),
        _ => Error::new(ErrorKind::Unreachable, message).with_advice("try again later"),
    }
}
