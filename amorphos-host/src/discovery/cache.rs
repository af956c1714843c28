//! What is known of other hosts, within a bound on its bytes.

use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{HostInfo, HostName};
use jsonwebtoken::DecodingKey;
use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk};
use lru::LruCache;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::base::{Error, ErrorKind, MOST_KEYS};

pub(crate) const FRESH_FOR: Duration = Duration::from_secs(300);
const MOST_BYTES: usize = 16 << 20;
/// Roughly what an entry costs beside its text.
const ENTRY_BYTES: usize = 512;

/// One host's information. It is kept as text, since parsed JSON can be a hundred times larger.
pub(crate) struct Known {
    json: Box<[u8]>,
    /// Each Ed25519 key, after its `kid`.
    keys: Vec<(String, Vec<u8>)>,
    pub(crate) fetched: Instant,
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
            fetched: Instant::now(),
        }
    }

    pub(crate) fn info(&self) -> Result<HostInfo, Error> {
        HostInfo::parse(&self.json).map_err(|error| Error::new(ErrorKind::BadHostInfo, error))
    }

    pub(crate) fn is_fresh(&self) -> bool {
        self.fetched.elapsed() < FRESH_FOR
    }

    pub(crate) fn key(&self, kid: &str) -> Option<&[u8]> {
        self.keys
            .iter()
            .find(|(id, _)| id == kid)
            .map(|(_, x)| x.as_slice())
    }

    fn size(&self) -> usize {
        let keys: usize = self.keys.iter().map(|(kid, x)| kid.len() + x.len()).sum();
        self.json.len() + keys + ENTRY_BYTES
    }
}

fn ed25519(listed: &Value) -> Option<(String, Vec<u8>)> {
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
    Some((jwk.common.key_id?, key.try_get_as_bytes().ok()?.to_vec()))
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
