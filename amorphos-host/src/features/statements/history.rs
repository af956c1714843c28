//! Every key that this host has had for statements. A key only moves forward, from open to retired
//! or withdrawn, so two copies of any age can be merged without losing anything. No error quotes a key.

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::key_set::{KeySet, MOST_KEYS, PublicKey};
use crate::base::ids;

const FORMAT: u32 = 1;
/// With this many keys listed, no more are retired. The rest of [`MOST_KEYS`] is kept for replacing
/// keys whose private half is lost.
pub(super) const FULL: usize = 200;

/// Oldest first.
#[derive(Clone, Default, PartialEq)]
pub(super) struct History(Vec<Key>);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Key {
    pub(super) kid: String,
    public: String,
    pub(super) made_at: i64,
    retired_at: Option<i64>,
    withdrawn: bool,
    /// The private half. An open key that lacks it has lost it, and it may be in other hands.
    seed: Option<String>,
}

impl Key {
    fn is_open(&self) -> bool {
        self.retired_at.is_none() && !self.withdrawn
    }

    pub(super) fn pair(&self) -> Option<Ed25519KeyPair> {
        let seed = BASE64.decode(self.seed.as_ref()?).ok()?;
        Ed25519KeyPair::from_seed_and_public_key(&seed, &self.public_key()?.bytes).ok()
    }

    fn public_key(&self) -> Option<PublicKey> {
        Some(PublicKey {
            kid: self.kid.clone(),
            bytes: BASE64.decode(&self.public).ok()?.try_into().ok()?,
            retired_at: self.retired_at,
        })
    }

    fn is_sound(&self) -> bool {
        self.public_key().is_some() && self.seed.is_some() == self.pair().is_some()
    }
}

impl History {
    pub(super) fn parse(json: &str) -> Result<Self, &'static str> {
        const DAMAGED: &str = "they are damaged";
        let stored: Value = serde_json::from_str(json).or(Err(DAMAGED))?;
        if stored["format"].as_u64().ok_or(DAMAGED)? != u64::from(FORMAT) {
            return Err("they are from a newer version of Amorphos");
        }
        match Vec::<Key>::deserialize(&stored["keys"]) {
            Ok(keys) if keys.iter().all(Key::is_sound) => Ok(Self(keys)),
            _ => Err(DAMAGED),
        }
    }

    pub(super) fn to_json(&self, with_private_halves: bool) -> String {
        let mut keys = self.0.clone();
        for key in &mut keys {
            key.seed.take_if(|_| !with_private_halves);
        }
        format!("{:#}\n", json!({"format": FORMAT, "keys": keys}))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn merge(&mut self, other: Self) {
        for theirs in other.0 {
            match self.0.iter_mut().find(|key| key.public == theirs.public) {
                Some(key) => {
                    key.retired_at = key.retired_at.max(theirs.retired_at);
                    key.withdrawn |= theirs.withdrawn;
                    key.seed = key.seed.take().or(theirs.seed);
                }
                None => self.0.push(theirs),
            }
        }
        self.tidy();
    }

    /// Destroys the private halves that are done with, and sorts, so that replicas write the same text.
    fn tidy(&mut self) {
        for key in self.0.iter_mut().filter(|key| !key.is_open()) {
            key.seed = None;
        }
        self.0.sort_by_key(|key| (key.made_at, key.public.clone()));
    }

    /// The key to sign with.
    pub(super) fn signer(&self) -> Option<&Key> {
        self.0.iter().rfind(|key| key.seed.is_some())
    }

    pub(super) fn ensure_signer(&mut self, now: i64) {
        if self.signer().is_none() {
            let seed = ids::random::<32>();
            let pair = Ed25519KeyPair::from_seed_unchecked(&seed).expect("any 32 bytes are a seed");
            let public = BASE64.encode(pair.public_key());
            self.0.push(Key {
                kid: BASE64.encode(ids::fingerprint(&public)),
                public,
                made_at: now,
                retired_at: None,
                withdrawn: false,
                seed: Some(BASE64.encode(seed)),
            });
            self.tidy();
        }
    }

    /// Retires the open keys, or withdraws them if they have `leaked`. It gives `false`, and changes
    /// nothing, if there is no room to list another key.
    pub(super) fn close_open_keys(&mut self, now: i64, leaked: bool) -> bool {
        if !leaked && self.published().0.len() >= FULL {
            return false;
        }
        for key in self.0.iter_mut().filter(|key| key.is_open()) {
            (key.retired_at, key.withdrawn) = (Some(now), leaked);
        }
        self.tidy();
        true
    }

    /// Newest first.
    pub(super) fn published(&self) -> KeySet {
        let kept = self.0.iter().rev().filter(|key| !key.withdrawn);
        KeySet(kept.filter_map(Key::public_key).take(MOST_KEYS).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_one_key() -> History {
        let mut history = History::default();
        history.ensure_signer(1);
        history
    }

    #[test]
    fn an_old_copy_brings_back_neither_a_private_half_nor_a_withdrawn_key() {
        for leaked in [false, true] {
            let old = with_one_key();
            let mut new = old.clone();
            new.close_open_keys(2, leaked);
            for (mut merged, other) in [(old.clone(), new.clone()), (new.clone(), old.clone())] {
                merged.merge(other);
                assert!(merged == new && merged.signer().is_none());
                assert_eq!(merged.published().0.len(), usize::from(!leaked));
            }
        }
    }

    #[test]
    fn a_leak_withdraws_a_key_whose_private_half_was_lost() {
        let mut history = History::parse(&with_one_key().to_json(false)).unwrap();
        history.ensure_signer(2);
        assert_eq!(history.published().0.len(), 2);
        history.close_open_keys(3, true);
        assert_eq!(history.published().0.len(), 0);
    }

    #[test]
    fn a_full_history_keeps_its_key_unless_that_has_leaked() {
        let mut history = with_one_key();
        while history.close_open_keys(1_800_000_000, false) {
            history.ensure_signer(1_800_000_000);
        }
        assert!(history.signer().is_some());
        assert_eq!(history.published().0.len(), FULL);
        let bytes = history.published().to_jwks().to_string().len();
        assert!(bytes * MOST_KEYS / FULL <= 35 << 10, "{bytes}");
        assert!(history.close_open_keys(1_800_000_001, true) && history.signer().is_none());
    }

    #[test]
    fn damaged_and_newer_forms_are_told_apart() {
        let json = with_one_key().to_json(true);
        let problem = |from, to| History::parse(&json.replace(from, to)).err().unwrap();
        assert!(problem("\"seed\": \"", "\"seed\": \"A").contains("damaged"));
        assert!(problem("\"format\": 1", "\"format\": 2").contains("newer"));
    }
}
