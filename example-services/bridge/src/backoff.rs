//! Paces the logins of one name, so that guessing in parallel is no faster than guessing in turn.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use amorphos::Failure;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

const FIRST_DELAY: Duration = Duration::from_millis(500);
const FAILURES_PER_DOUBLING: u32 = 4;
const MOST_DOUBLINGS: u32 = 2;
/// With the longest delay on top, a login is still answered within `upstream-timeout`'s default.
const LONGEST_WAIT: Duration = Duration::from_secs(4);
const FORGET_AFTER: Duration = Duration::from_secs(60);
const MOST_NAMES: usize = 4096;

/// The names whose logins have lately failed, whether or not they have accounts.
#[derive(Clone, Debug, Default)]
pub struct Backoff {
    /// Names are hashed, since they may be long, or a password typed in the wrong place.
    hasher: RandomState,
    names: Arc<Mutex<HashMap<u64, Record>>>,
}

#[derive(Clone, Copy, Debug)]
struct Record {
    failures: u32,
    free_at: Instant,
}

impl Backoff {
    /// Waits until the result of a login may be told, or fails if that is too far off. A right
    /// password is treated alike, or a guesser would take any wait or refusal for a no.
    pub async fn pace(&self, name: &str, is_right: bool) -> Result<(), Failure> {
        if let Some(turn) = self.book(name, is_right)? {
            sleep_until(turn).await;
        }
        Ok(())
    }

    /// Fails as [`pace`](Self::pace) would now, which saves hashing a password in vain.
    pub(crate) fn check(&self, name: &str) -> Result<(), Failure> {
        self.book(name, true).map(drop)
    }

    /// A failure keeps its turn even if its caller hangs up.
    fn book(&self, name: &str, is_right: bool) -> Result<Option<Instant>, Failure> {
        let (key, now) = (self.hasher.hash_one(name), Instant::now());
        let mut names = self.names.lock();
        let (failures, start) = match names.get(&key) {
            Some(record) if now < record.free_at + FORGET_AFTER => {
                (record.failures, record.free_at.max(now))
            }
            _ => (0, now),
        };
        if start > now + LONGEST_WAIT {
            return Err(Failure::overloaded(
                "too many logins of this name have just failed; try again in a few seconds",
            ));
        }
        if is_right {
            return Ok((start > now).then_some(start));
        }
        let doublings = (failures / FAILURES_PER_DOUBLING).min(MOST_DOUBLINGS);
        let record = Record {
            failures: failures.saturating_add(1),
            free_at: start + FIRST_DELAY * (1 << doublings),
        };
        names.insert(key, record);
        if names.len() > MOST_NAMES
            && let Some((&stalest, _)) = names.iter().min_by_key(|(_, record)| record.free_at)
        {
            names.remove(&stalest);
        }
        Ok(Some(record.free_at))
    }
}

/// The wait before a login that an upstream has refused is answered.
/// [`Accounts::verify`](crate::Accounts::verify) does its own waiting.
pub async fn delay_failed_login() {
    sleep(FIRST_DELAY).await;
}
