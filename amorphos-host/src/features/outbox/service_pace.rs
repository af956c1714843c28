//! The pace of one service of a peer. Given the time; it reads no clock. A service in trouble backs
//! off as a whole, and one message in trouble slows no other.

use std::collections::HashMap;
use std::time::Duration;

use amorphos_core::Failure;
use compact_str::CompactString;
use tokio::time::Instant;

use super::throttle::{Throttle, Trouble};
use crate::base::clock;

/// Messages in flight to a healthy service.
pub(super) const WIDEST: usize = 768;
/// Bytes in flight until answers show that the link carries more without delay.
pub(super) const FEWEST_BYTES: usize = 256 << 10;
/// How much longer than the quickest an answer may take before the link counts as full.
const QUEUEING: Duration = Duration::from_secs(1);
pub(super) const LONGEST_RUN: usize = 512;
/// Refusals in a row that are final. After these the cause is more likely a mistake in the other
/// host's configuration than in the messages.
const FINAL_REFUSALS: u32 = 3;
/// Failures worth a retry, in a row, after which the service as a whole backs off.
const FAILURES: u32 = 32;
/// Failures further apart than this are not in a row.
const IN_A_ROW: Duration = Duration::from_secs(10);
/// The same for refusals. It is long, since a wrong allow list refuses a trickle of messages too.
const REFUSALS_IN_A_ROW: Duration = clock::DAY;

/// Whether it says that the sender or the address is wrong, and nothing of the message itself.
pub(super) fn is_refusal(failure: &Failure) -> bool {
    matches!(
        failure.code(),
        "forbidden" | "unknown-protocol" | "unknown-service" | "unknown-action"
    )
}

/// One attempt at a message.
#[derive(Clone, Copy)]
pub(super) struct Sent {
    /// Its place in the order of sending.
    pub(super) place: u64,
    pub(super) at: Instant,
}

pub(super) struct ServicePace {
    pub(super) throttle: Throttle,
    /// When a stored message is next due; `None` if there are none.
    pub(super) due: Option<Instant>,
    pub(super) flying: usize,
    pub(super) flying_bytes: usize,
    pub(super) byte_window: usize,
    quickest: Duration,
    pub(super) run_length: usize,
    streak: Option<Streak>,
    /// The place of the refused attempt of each message that waits after a refusal.
    refused: HashMap<CompactString, u64>,
    /// The place of the latest attempt that the service took.
    last_taken: Option<u64>,
    /// Since the last [`end_batch`](Self::end_batch).
    ended: usize,
    overloaded: usize,
}

/// Failures with no success between them.
struct Streak {
    /// The place of the first.
    began: u64,
    latest: Instant,
    refusals: u32,
    failures: u32,
}

impl Default for ServicePace {
    fn default() -> Self {
        Self {
            throttle: Throttle::new(WIDEST),
            due: None,
            flying: 0,
            flying_bytes: 0,
            byte_window: FEWEST_BYTES,
            quickest: Duration::MAX,
            run_length: LONGEST_RUN,
            streak: None,
            refused: HashMap::new(),
            last_taken: None,
            ended: 0,
            overloaded: 0,
        }
    }
}

impl ServicePace {
    /// Notes that the service has dealt with a message of `bytes`, well or not.
    pub(super) fn taken(&mut self, id: &str, bytes: usize, sent: Sent, now: Instant) {
        self.refused.remove(id);
        self.last_taken = self.last_taken.max(Some(sent.place));
        // A slow answer from before the trouble says nothing of how things stand now.
        self.streak.take_if(|streak| streak.began < sent.place);
        self.ended += usize::from(self.streak.is_none() || !self.throttle.is_failing());
        self.run_length = LONGEST_RUN.min(self.run_length + 4);

        self.quickest = self.quickest.min(now - sent.at);
        if now - sent.at > self.quickest + QUEUEING {
            self.byte_window = FEWEST_BYTES.max(self.byte_window.saturating_sub(bytes));
        } else if self.flying_bytes + bytes >= self.byte_window / 2 {
            self.byte_window += bytes;
        }
    }

    /// Whether its next failure or refusal would be in a row with the last.
    pub(super) fn is_in_trouble(&self, now: Instant) -> bool {
        let is_recent = |streak: &Streak| now - streak.latest <= IN_A_ROW;
        self.streak.as_ref().is_some_and(is_recent) || self.refusals_count_until(now).is_some()
    }

    /// Until when its next refusal would be in a row with the last, if it would be now.
    pub(super) fn refusals_count_until(&self, now: Instant) -> Option<Instant> {
        let streak = self.streak.as_ref().filter(|streak| streak.refusals > 0)?;
        Some(streak.latest + REFUSALS_IN_A_ROW).filter(|until| *until > now)
    }

    fn streak(&mut self, sent: Sent, now: Instant) -> &mut Streak {
        let is_failing = self.throttle.is_failing();
        if !is_failing && !self.is_in_trouble(now) {
            self.streak = None;
        }
        let streak = self.streak.get_or_insert(Streak {
            began: sent.place,
            latest: now,
            refusals: 0,
            failures: 0,
        });
        if !is_failing && now - streak.latest > IN_A_ROW {
            streak.failures = 0;
        }
        streak.latest = now;
        streak
    }

    /// Notes a failure that is worth a retry, or no answer from a peer that answers others.
    pub(super) fn failed(&mut self, is_overloaded: bool, sent: Sent, now: Instant) {
        if is_overloaded {
            self.overloaded += 1;
            return;
        }
        let streak = self.streak(sent, now);
        streak.failures += 1;
        if streak.failures >= FAILURES || self.throttle.is_failing() {
            self.throttle
                .record_failure(Trouble::Failures, sent.at, now);
        }
    }

    /// Notes a refusal, and says whether it is final. One that waited is final once it is refused
    /// again, if the service has taken one that was sent after it.
    pub(super) fn refused(&mut self, id: &str, sent: Sent, now: Instant) -> bool {
        let earlier = self.refused.remove(id);
        if earlier.is_some_and(|earlier| self.last_taken > Some(earlier)) {
            return true;
        }
        let streak = self.streak(sent, now);
        streak.refusals += 1;
        if earlier.is_none() && streak.refusals <= FINAL_REFUSALS {
            return true;
        }
        // One that is forgotten is only refused once more.
        if self.refused.len() < 2 * WIDEST {
            self.refused.insert(id.into(), sent.place);
        }
        self.throttle
            .record_failure(Trouble::Failures, sent.at, now);
        false
    }

    /// A fresh start, for when the operator asks for a retry.
    pub(super) fn hurried(&self) -> Self {
        Self {
            due: self.due,
            flying: self.flying,
            flying_bytes: self.flying_bytes,
            ..Self::default()
        }
    }

    /// Sets the window by the answers that came together.
    pub(super) fn end_batch(&mut self, now: Instant) {
        let (ended, overloaded) = (
            std::mem::take(&mut self.ended),
            std::mem::take(&mut self.overloaded),
        );
        let is_failing_again = self.throttle.is_failing() && self.streak.is_some();
        self.throttle
            .answered(if is_failing_again { 0 } else { ended }, overloaded, now);
    }
}

#[cfg(test)]
mod tests {
    use super::super::throttle::PROBE;
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// An attempt that is later than all before.
    fn next(at: Instant) -> Sent {
        static PLACES: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(1);
        Sent {
            place: PLACES.fetch_add(1, std::sync::atomic::Ordering::Relaxed),
            at,
        }
    }

    fn finals(pace: &mut ServicePace, ids: std::ops::Range<usize>, at: Instant) -> usize {
        ids.filter(|id| pace.refused(&id.to_string(), next(at), at))
            .count()
    }

    #[test]
    fn after_a_few_refusals_in_a_row_the_rest_wait() {
        let (mut pace, now) = (ServicePace::default(), Instant::now());
        assert_eq!(finals(&mut pace, 0..700, now), 3);
        assert_eq!(pace.throttle.window(), PROBE);
        assert_eq!(finals(&mut pace, 3..900, now + 3600 * SECOND), 0);
    }

    #[test]
    fn refusals_between_successes_or_far_apart_are_final() {
        let (mut pace, mut now) = (ServicePace::default(), Instant::now());
        for id in 0..20 {
            assert_eq!(finals(&mut pace, id..id + 1, now), 1);
            match id < 10 {
                true => pace.taken("other", 1, next(now), now),
                false => now += 2 * REFUSALS_IN_A_ROW,
            }
        }
    }

    #[test]
    fn a_message_that_is_refused_although_others_pass_is_final_at_its_next_try() {
        let (mut pace, now) = (ServicePace::default(), Instant::now());
        finals(&mut pace, 0..50, now);
        pace.taken("other", 1, next(now), now + SECOND);
        assert_eq!(finals(&mut pace, 3..50, now + 2 * SECOND), 47);
    }

    #[test]
    fn a_slow_success_from_before_the_refusals_does_not_end_them() {
        let (mut pace, now) = (ServicePace::default(), Instant::now());
        finals(&mut pace, 0..10, now + SECOND);
        pace.taken("slow", 1, Sent { place: 0, at: now }, now + SECOND);
        pace.end_batch(now + SECOND);
        assert!(pace.throttle.is_failing());
        assert_eq!(finals(&mut pace, 3..20, now + 2 * SECOND), 0);
    }

    #[test]
    fn many_failures_in_a_row_pause_the_service_and_one_message_never_does() {
        let (mut pace, mut now) = (ServicePace::default(), Instant::now());
        for _ in 0..1000 {
            now += 60 * SECOND;
            pace.failed(false, next(now), now);
        }
        assert!(!pace.throttle.is_failing());
        (0..FAILURES).for_each(|_| pace.failed(false, next(now), now));
        assert!(pace.throttle.paused_until(now, Some(now)).is_some());
    }

    #[test]
    fn bytes_in_flight_grow_only_while_answers_come_without_delay() {
        let (mut pace, now) = (ServicePace::default(), Instant::now());
        (0..100).for_each(|_| pace.taken("small", 1000, next(now), now));
        assert_eq!(pace.byte_window, FEWEST_BYTES);
        pace.taken("large", 300_000, next(now), now + SECOND / 2);
        assert_eq!(pace.byte_window, FEWEST_BYTES + 300_000);
        pace.taken("large", 300_000, next(now), now + 2 * SECOND);
        assert_eq!(pace.byte_window, FEWEST_BYTES);
    }
}
