//! The host's keys, and their stored form. No error quotes a key.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::base::{MOST_KEYS, clock, ids};

const FORMAT: u32 = 1;

/// The host's Ed25519 keys, oldest first and never none, and the secret that signs its tokens.
pub(crate) struct Keyring {
    keys: Vec<Key>,
    token_secret: String,
}

#[derive(Clone)]
struct Key {
    id: String,
    public: String,
    private: Arc<Ed25519KeyPair>,
    stored: StoredKey,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Stored {
    format: u32,
    keys: Vec<StoredKey>,
    token_secret: String,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct StoredKey {
    seed: String,
    signs_from: i64,
    withdrawn_at: Option<i64>,
}

impl Key {
    fn generate(signs_from: i64) -> Self {
        let seed = BASE64.encode(ids::random::<32>());
        Self::restore(StoredKey {
            seed,
            signs_from,
            withdrawn_at: None,
        })
        .expect("any 32 bytes are a seed")
    }

    fn restore(stored: StoredKey) -> Option<Self> {
        let seed = BASE64
            .decode(&stored.seed)
            .ok()
            .filter(|seed| seed.len() == 32)?;
        let pair = Ed25519KeyPair::from_seed_unchecked(&seed).ok()?;
        let public = BASE64.encode(pair.public_key());
        let private = Arc::new(pair);
        Some(Self {
            id: BASE64.encode(ids::fingerprint(&public)),
            public,
            private,
            stored,
        })
    }

    fn is_published(&self, now: i64) -> bool {
        self.stored.withdrawn_at.is_none_or(|at| now < at)
    }
}

impl Keyring {
    pub(crate) fn generate() -> Self {
        Self {
            keys: vec![Key::generate(0)],
            token_secret: ids::hex(&ids::random::<32>()),
        }
    }

    pub(crate) fn parse(json: &str) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Version {
            format: u32,
        }
        // serde's own words could quote a key.
        let damaged =
            |error: serde_json::Error| format!("they are damaged at line {}", error.line());
        let Version { format } = serde_json::from_str(json).map_err(damaged)?;
        if format != FORMAT {
            return Err(format!(
                "they are in format {format}, from a newer version of Amorphos"
            ));
        }
        let stored: Stored = serde_json::from_str(json).map_err(damaged)?;
        match stored
            .keys
            .into_iter()
            .map(Key::restore)
            .collect::<Option<Vec<_>>>()
        {
            Some(keys) if !keys.is_empty() && stored.token_secret.len() >= 64 => Ok(Self {
                keys,
                token_secret: stored.token_secret,
            }),
            _ => Err("a key is damaged or missing".into()),
        }
    }

    pub(crate) fn to_json(&self) -> String {
        let keys = self.keys.iter().map(|key| key.stored.clone()).collect();
        let stored = Stored {
            format: FORMAT,
            keys,
            token_secret: self.token_secret.clone(),
        };
        format!("{:#}\n", json!(stored))
    }

    /// With a new key that signs after `notice`. With no `overlap`, nothing old is kept, not even
    /// the token secret: that is for keys that have leaked.
    pub(crate) fn rotated(&self, now: i64, notice: Duration, overlap: Duration) -> Self {
        if overlap.is_zero() {
            return Self::generate();
        }
        let after = |wait: Duration| now + (clock::as_millis(wait.min(clock::YEAR)) + 999) / 1000;
        let (signs_from, end) = (after(notice), after(notice.saturating_add(overlap)));
        let mut keys: Vec<_> = self
            .keys
            .iter()
            .filter(|key| key.is_published(now))
            .cloned()
            .collect();
        keys.drain(..keys.len().saturating_sub(MOST_KEYS - 1));
        for key in &mut keys {
            key.stored.withdrawn_at = Some(key.stored.withdrawn_at.map_or(end, |at| at.min(end)));
        }
        keys.push(Key::generate(signs_from));
        Self {
            keys,
            token_secret: self.token_secret.clone(),
        }
    }

    fn last(&self) -> &Key {
        self.keys.last().expect("a keyring is never empty")
    }

    pub(crate) fn newest(&self) -> &str {
        &self.last().id
    }

    /// The id and private half of the key to sign with.
    pub(crate) fn signer(&self, now: i64) -> (&str, &Ed25519KeyPair) {
        let in_use = |key: &&Key| key.stored.signs_from <= now && key.is_published(now);
        let key = self.keys.iter().rfind(in_use).unwrap_or(self.last());
        (&key.id, &key.private)
    }

    /// The `keys` parameter: public JWKs, newest first.
    pub(crate) fn published(&self, now: i64) -> Value {
        let keys = self.keys.iter().rev().filter(|key| key.is_published(now));
        keys.map(|key| json!({"kty": "OKP", "crv": "Ed25519", "x": key.public, "kid": key.id}))
            .collect()
    }

    pub(crate) fn token_key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, self.token_secret.as_bytes())
    }
}
