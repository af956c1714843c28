//! How many messages one peer gets at once. Given the time; it reads no clock.

use std::time::Duration;

use tokio::time::Instant;

use crate::base::Backoff;

pub(super) const RETRY: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(60),
};

/// Messages in flight to a healthy peer. It leaves room for calls under the peer's default limit of
/// 1,024 running requests.
const WIDEST: usize = 768;
/// Messages in flight to a peer that is down or overloaded.
const NARROWEST: usize = 16;
/// The shortest back-off. A peer that we hear but cannot reach would otherwise set the pacing.
const SHORTEST_PAUSE: Duration = Duration::from_millis(200);

/// How many messages one peer gets at once, and when it gets none.
pub(super) struct Pacing {
    window: usize,
    failures: u32,
    pause: Option<Pause>,
    /// When the last back-off began. What was sent before then has been accounted for.
    failed_at: Option<Instant>,
}

struct Pause {
    since: Instant,
    until: Instant,
}

impl Pacing {
    pub(super) fn new() -> Self {
        Self {
            window: WIDEST,
            failures: 0,
            pause: None,
            failed_at: None,
        }
    }

    /// Takes a step of back-off for a message sent at `sent` that did not reach the peer. Failures
    /// that happen together count as one.
    pub(super) fn record_failure(&mut self, sent: Instant, now: Instant) {
        if self.failed_at.is_none_or(|failed_at| sent > failed_at) {
            self.failures += 1;
            self.window = NARROWEST;
            self.failed_at = Some(now);
            self.pause = Some(Pause {
                since: now,
                until: now + RETRY.after(self.failures),
            });
        }
    }

    /// Takes in a batch of answers: how many ended their message, and how many said to slow down.
    pub(super) fn answered(&mut self, ended: usize, strained: usize, now: Instant) {
        if strained > 0 && ended == 0 && self.window == NARROWEST {
            self.pause = Some(Pause {
                since: now,
                until: now + SHORTEST_PAUSE,
            });
        } else if strained > 0 {
            self.window = NARROWEST.max(self.window / 2);
        } else if ended > 0 {
            self.window = WIDEST.min(self.window + 4 * ended);
            self.resume();
        }
    }

    pub(super) fn resume(&mut self) {
        (self.failures, self.pause) = (0, None);
    }

    /// When the pause ends, if there is one. A sign of life since it began cuts it short.
    pub(super) fn paused_until(
        &mut self,
        now: Instant,
        heard_since: impl FnOnce(Instant) -> bool,
    ) -> Option<Instant> {
        let pause = self.pause.as_mut()?;
        if heard_since(pause.since) {
            pause.until = pause.until.min(pause.since + SHORTEST_PAUSE);
        }
        self.pause.take_if(|pause| pause.until <= now);
        self.pause.as_ref().map(|pause| pause.until)
    }

    pub(super) fn window(&self) -> usize {
        self.window
    }
}
