//! Paces the logins of one name, so that guessing in parallel is no faster than guessing in turn.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use amorphos::Failure;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

pub(crate) const FIRST_DELAY: Duration = Duration::from_millis(500);
const FAILURES_PER_DOUBLING: u32 = 4;
const MOST_DOUBLINGS: u32 = 2;
/// With the longest delay on top, a login is still answered within `upstream-timeout`'s default.
const LONGEST_WAIT: Duration = Duration::from_secs(4);
const FORGET_AFTER: Duration = Duration::from_secs(60);
const MOST_NAMES: usize = 4096;

/// The names whose logins have lately failed, whether or not they have accounts.
#[derive(Clone, Debug, Default)]
pub(crate) struct Backoff {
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
    pub(crate) async fn pace(&self, name: &str, is_right: bool) -> Result<(), Failure> {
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

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use futures_util::future::join_all;
    use tokio::time::advance;

    use super::*;

    /// The milliseconds until a login is answered, unless it is refused.
    async fn wait(backoff: &Backoff, name: &str, is_right: bool) -> Option<u128> {
        let started = Instant::now();
        match backoff.pace(name, is_right).await {
            Ok(()) => Some(started.elapsed().as_millis()),
            Err(failure) => {
                assert_eq!(failure.code(), "overloaded");
                None
            }
        }
    }

    fn guess_and_hang_up(backoff: &Backoff, name: &str) {
        _ = backoff.pace(name, false).now_or_never();
    }

    #[tokio::test(start_paused = true)]
    async fn parallel_guesses_take_turns_and_the_surplus_is_refused() {
        let backoff = Backoff::default();
        let waits = join_all((0..20).map(|_| wait(&backoff, "ada", false))).await;
        let answered: Vec<_> = waits.into_iter().flatten().collect();
        assert_eq!(answered, [500, 1000, 1500, 2000, 3000, 4000, 5000]);
    }

    #[tokio::test(start_paused = true)]
    async fn the_delay_grows_to_two_seconds_and_is_forgotten_after_a_minute() {
        let backoff = Backoff::default();
        for expected in [500, 1000, 2000, 2000] {
            for _ in 0..4 {
                assert_eq!(wait(&backoff, "ada", false).await, Some(expected));
                assert_eq!(wait(&backoff, "ada", true).await, Some(0));
            }
        }
        advance(Duration::from_secs(60)).await;
        assert_eq!(wait(&backoff, "ada", false).await, Some(500));
    }

    #[tokio::test(start_paused = true)]
    async fn the_right_password_waits_its_turn_but_only_for_seconds() {
        let backoff = Backoff::default();
        for _ in 0..1000 {
            guess_and_hang_up(&backoff, "ada");
        }
        assert_eq!(wait(&backoff, "bo", true).await, Some(0));
        assert_eq!(wait(&backoff, "ada", true).await, None);
        advance(Duration::from_secs(1)).await;
        assert_eq!(wait(&backoff, "ada", true).await, Some(4000));
    }

    #[tokio::test(start_paused = true)]
    async fn a_crowd_of_names_pushes_out_the_stalest() {
        let backoff = Backoff::default();
        for name in ["ada", "ada", "bo"] {
            guess_and_hang_up(&backoff, name);
        }
        advance(Duration::from_millis(100)).await;
        for name in 0..4095 {
            guess_and_hang_up(&backoff, &name.to_string());
        }
        assert_eq!(wait(&backoff, "bo", true).await, Some(0));
        assert_eq!(wait(&backoff, "ada", true).await, Some(900));
    }
}
