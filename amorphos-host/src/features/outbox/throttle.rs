//! How many messages a peer, or one of its services, gets at once, and when it gets none. Given the
//! time; it reads no clock. Failures that happen together are one step of back-off.

use std::time::Duration;

use tokio::time::Instant;

use crate::base::Backoff;

pub(super) const RETRY: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(60),
};
/// For a service that does answer. A probe costs little there, and the next message may fare better.
const RETRY_SOON: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(15),
};
/// Messages in flight to what is down or overloaded.
pub(super) const PROBE: usize = 16;
/// A peer that we hear but cannot reach would otherwise set the pace.
const SHORTEST_PAUSE: Duration = Duration::from_millis(200);

/// For what answers nothing but `overloaded`. It starts short, so that an allowance is used up.
const RETRY_OVERLOADED: Backoff = Backoff {
    first: SHORTEST_PAUSE,
    longest: RETRY_SOON.longest,
};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Trouble {
    /// Nothing came from the peer, so a sign of life ends the pause.
    Silence,
    Failures,
}

pub(super) struct Throttle {
    window: usize,
    widest: usize,
    failures: u32,
    /// Pauses for overload since a message last ended.
    overloads: u32,
    pause: Option<Pause>,
    /// When the last back-off began. What was sent before then has been accounted for.
    failed_at: Option<Instant>,
}

struct Pause {
    since: Instant,
    until: Instant,
    trouble: Trouble,
}

impl Throttle {
    pub(super) fn new(widest: usize) -> Self {
        Self {
            window: widest,
            widest,
            failures: 0,
            overloads: 0,
            pause: None,
            failed_at: None,
        }
    }

    pub(super) fn is_failing(&self) -> bool {
        self.failures > 0
    }

    /// Takes a step of back-off for a message that was sent at `sent`.
    pub(super) fn record_failure(&mut self, trouble: Trouble, sent: Instant, now: Instant) {
        if self.failed_at.is_none_or(|failed_at| sent > failed_at) {
            (self.failures, self.window, self.failed_at) = (self.failures + 1, PROBE, Some(now));
            let backoff = if trouble == Trouble::Silence {
                RETRY
            } else {
                RETRY_SOON
            };
            self.pause = Some(Pause {
                since: now,
                until: now + backoff.after(self.failures),
                trouble,
            });
        }
    }

    /// Takes in a batch of answers: how many ended their message, and how many said to slow down.
    pub(super) fn answered(&mut self, ended: usize, overloaded: usize, now: Instant) {
        self.overloads *= u32::from(ended == 0);
        if overloaded > 0 && ended == 0 && self.window == PROBE {
            self.overloads += u32::from(self.pause.is_none());
            self.pause.get_or_insert(Pause {
                since: now,
                until: now + RETRY_OVERLOADED.after(self.overloads),
                trouble: Trouble::Failures,
            });
        } else if overloaded > 0 {
            self.window = PROBE.max(self.window / 2);
        } else if ended > 0 {
            self.window = self.widest.min(self.window + 4 * ended);
            self.resume();
        }
    }

    pub(super) fn resume(&mut self) {
        (self.failures, self.pause) = (0, None);
    }

    /// When the pause ends, if there is one.
    pub(super) fn paused_until(
        &mut self,
        now: Instant,
        last_heard: Option<Instant>,
    ) -> Option<Instant> {
        let pause = self.pause.as_mut()?;
        if pause.trouble == Trouble::Silence && last_heard > Some(pause.since) {
            pause.until = pause.until.min(pause.since + SHORTEST_PAUSE);
        }
        self.pause.take_if(|pause| pause.until <= now);
        self.pause.as_ref().map(|pause| pause.until)
    }

    pub(super) fn window(&self) -> usize {
        self.window
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn failures_that_happen_together_are_one_step() {
        let (mut throttle, now) = (Throttle::new(768), Instant::now());
        (0..500).for_each(|_| throttle.record_failure(Trouble::Silence, now, now + SECOND));
        assert_eq!(throttle.window(), PROBE);
        assert_eq!(throttle.paused_until(now + 3 * SECOND, None), None);
    }

    #[test]
    fn a_sign_of_life_ends_only_a_pause_for_silence() {
        for (trouble, is_ended) in [(Trouble::Silence, true), (Trouble::Failures, false)] {
            let (mut throttle, now) = (Throttle::new(768), Instant::now());
            throttle.record_failure(trouble, now, now);
            let later = now + SECOND / 2;
            assert_eq!(
                throttle.paused_until(later, Some(later)).is_none(),
                is_ended
            );
        }
    }

    #[test]
    fn overload_halves_the_window_and_answers_widen_it() {
        let (mut throttle, now) = (Throttle::new(768), Instant::now());
        throttle.answered(10, 1, now);
        assert_eq!(throttle.window(), 384);
        throttle.answered(1000, 0, now);
        assert_eq!(throttle.window(), 768);
    }
}
