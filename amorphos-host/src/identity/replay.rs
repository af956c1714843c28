//! Remembers the assertions accepted lately, so that each works once.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet, VecDeque};

use amorphos_core::HostName;
use parking_lot::Mutex;

use super::KeyStore;
use super::assertion::REPLAY_WINDOW;
use crate::base::{Refusal, clock, ids};

const MOST_PER_ISSUER: usize = 4096;
const MOST: usize = 262_144;

type Fingerprint = [u8; 16];

/// The assertions accepted lately. Forgetting one early would let it be replayed, so when this is
/// full new ones are refused instead.
#[derive(Default)]
pub(super) struct Replay(Mutex<Recent>);

#[derive(Default)]
struct Recent {
    used: HashSet<Fingerprint>,
    by_age: VecDeque<(i64, Fingerprint, HostName)>,
    per_issuer: HashMap<HostName, usize>,
}

impl Replay {
    /// Accepts an assertion's id once. With a database, that holds across restarts and replicas.
    pub(super) async fn spend(
        &self,
        issuer: &HostName,
        jti: &str,
        store: &dyn KeyStore,
    ) -> Result<(), Refusal> {
        let (fingerprint, now) = (
            ids::fingerprint(&format!("{issuer} {jti}")),
            clock::seconds(),
        );
        self.0.lock().spend(issuer, fingerprint, now)?;
        let is_new = store.remember(&fingerprint, now + REPLAY_WINDOW).await?;
        is_new.then_some(()).ok_or_else(replayed)
    }
}

fn replayed() -> Refusal {
    Refusal::unauthorized("the assertion's jti has been used before")
}

impl Recent {
    fn spend(
        &mut self,
        issuer: &HostName,
        fingerprint: Fingerprint,
        now: i64,
    ) -> Result<(), Refusal> {
        while let Some((_, old, issuer)) = self.by_age.pop_front_if(|(until, ..)| *until < now) {
            self.used.remove(&old);
            if let Entry::Occupied(mut count) = self.per_issuer.entry(issuer) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
        }
        if self.used.contains(&fingerprint) {
            return Err(replayed());
        }
        let own = self.per_issuer.get(issuer).copied().unwrap_or(0);
        // The last quarter is kept for issuers that have used little.
        let most = if own < 16 { MOST } else { MOST - MOST / 4 };
        if self.used.len() >= most || own >= MOST_PER_ISSUER {
            return Err(Refusal::overloaded(format!(
                "at most {MOST_PER_ISSUER} assertions of one host and {MOST} in all are taken in {REPLAY_WINDOW} s"
            )));
        }
        self.used.insert(fingerprint);
        self.by_age
            .push_back((now + REPLAY_WINDOW, fingerprint, issuer.clone()));
        *self.per_issuer.entry(issuer.clone()).or_default() += 1;
        Ok(())
    }
}
