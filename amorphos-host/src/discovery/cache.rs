//! What is known of other hosts, within a bound on its bytes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use amorphos_core::{HostInfo, HostName};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use jsonwebtoken::DecodingKey;
use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk};
use lru::LruCache;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::base::{Error, ErrorKind, MOST_KEYS, ids};

pub(crate) const FRESH_FOR: Duration = Duration::from_secs(300);
const MOST_BYTES: usize = 16 << 20;
/// Roughly what an entry costs beside its text.
const ENTRY_BYTES: usize = 512;

/// An Ed25519 key that a host publishes.
#[derive(PartialEq)]
pub(crate) struct PublishedKey {
    /// Only a label: a host may give it to another key later, or to several at once.
    kid: String,
    pub(crate) bytes: Vec<u8>,
    /// Stands for the key itself in tokens and links. Our own keys have it as their `kid`.
    pub(crate) fingerprint: String,
}

/// One host's information. It is kept as text, since parsed JSON can be a hundred times larger.
pub(crate) struct Known {
    json: Box<[u8]>,
    keys: Vec<PublishedKey>,
    pub(crate) endpoint: Option<HostName>,
    pub(crate) fetched: Instant,
    outdated: AtomicBool,
}

impl Known {
    pub(crate) fn new(info: &HostInfo) -> Self {
        let listed = info
            .connections()
            .iter()
            .filter_map(|entry| entry.parameter("keys")?.as_array());
        let mut keys = Vec::new();
        for key in listed.flatten().filter_map(ed25519) {
            if keys.len() < MOST_KEYS && !keys.contains(&key) {
                keys.push(key);
            }
        }
        let json = serde_json::to_vec(info)
            .expect("host information is JSON")
            .into();
        Self {
            json,
            keys,
            endpoint: info.endpoint().cloned(),
            fetched: Instant::now(),
            outdated: AtomicBool::new(false),
        }
    }

    pub(crate) fn info(&self) -> Result<HostInfo, Error> {
        HostInfo::parse(&self.json).map_err(|error| Error::new(ErrorKind::BadHostInfo, error))
    }

    pub(crate) fn is_fresh(&self) -> bool {
        self.fetched.elapsed() < FRESH_FOR && !self.outdated.load(Relaxed)
    }

    /// Has it fetched again when it is next needed.
    pub(crate) fn outdate(&self) {
        self.outdated.store(true, Relaxed);
    }

    pub(crate) fn key(&self, fingerprint: &str) -> Option<&PublishedKey> {
        self.keys.iter().find(|key| key.fingerprint == fingerprint)
    }

    pub(crate) fn keys_called(&self, kid: &str) -> impl Iterator<Item = &PublishedKey> {
        self.keys.iter().filter(move |key| key.kid == kid)
    }

    fn size(&self) -> usize {
        let size = |key: &PublishedKey| key.kid.len() + key.bytes.len() + key.fingerprint.len();
        let keys: usize = self.keys.iter().map(size).sum();
        self.json.len() + keys + ENTRY_BYTES
    }
}

fn ed25519(listed: &Value) -> Option<PublishedKey> {
    // Only the members that we use, so that one which `Jwk` cannot read does not hide the key.
    let used =
        json!({"kty": listed["kty"], "crv": listed["crv"], "x": listed["x"], "kid": listed["kid"]});
    let jwk: Jwk = serde_json::from_value(used).ok()?;
    let AlgorithmParameters::OctetKeyPair(pair) = &jwk.algorithm else {
        return None;
    };
    let key = DecodingKey::from_jwk(&jwk)
        .ok()
        .filter(|_| pair.curve == EllipticCurve::Ed25519)?;
    let bytes = key.try_get_as_bytes().ok()?.to_vec();
    Some(PublishedKey {
        kid: jwk.common.key_id?,
        fingerprint: BASE64.encode(ids::fingerprint(&BASE64.encode(&bytes))),
        bytes,
    })
}

/// The hosts used most recently, up to a number of bytes. Failures are kept elsewhere, so a flood
/// of made-up names pushes nothing out.
pub(crate) struct Cache {
    entries: LruCache<HostName, Arc<Known>>,
    bytes: usize,
}

impl Cache {
    pub(crate) fn new() -> Self {
        Self {
            entries: LruCache::unbounded(),
            bytes: 0,
        }
    }

    pub(crate) fn get(&mut self, host: &HostName) -> Option<Arc<Known>> {
        self.entries.get(host).cloned()
    }

    pub(crate) fn put(&mut self, host: HostName, known: Known) {
        self.bytes += known.size();
        self.bytes -= self
            .entries
            .put(host, Arc::new(known))
            .map_or(0, |old| old.size());
        while self.bytes > MOST_BYTES && self.entries.len() > 1 {
            self.bytes -= self.entries.pop_lru().map_or(0, |(_, old)| old.size());
        }
    }
}
