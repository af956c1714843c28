use std::time::Duration;

use tokio::time::Instant;

use crate::backoff::Backoff;

pub(super) const RETRY: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(60),
};

/// Letters in flight to a healthy peer. It leaves room for calls under the peer's default limit of
/// 1,024 running requests.
const WIDEST: usize = 768;
/// Letters in flight to a peer that is down or overloaded.
const NARROWEST: usize = 16;
/// The shortest back-off. A peer that we hear but cannot reach would otherwise set the pace.
const SHORTEST_PAUSE: Duration = Duration::from_millis(200);

/// How many letters one peer gets at once, and when it gets none.
pub(super) struct Pace {
    window: usize,
    failures: u32,
    pause: Option<Pause>,
    /// When the last back-off began. What was sent before then has been accounted for.
    stumbled: Option<Instant>,
}

struct Pause {
    since: Instant,
    until: Instant,
}

impl Pace {
    pub(super) fn new() -> Self {
        Self {
            window: WIDEST,
            failures: 0,
            pause: None,
            stumbled: None,
        }
    }

    /// Takes a step of back-off for a letter sent at `sent` that did not reach the peer. Failures
    /// that happen together count as one.
    pub(super) fn stumble(&mut self, sent: Instant, now: Instant) {
        if self.stumbled.is_none_or(|stumbled| sent > stumbled) {
            self.failures += 1;
            self.window = NARROWEST;
            self.stumbled = Some(now);
            self.pause = Some(Pause {
                since: now,
                until: now + RETRY.after(self.failures),
            });
        }
    }

    /// Takes in a batch of answers: how many ended their letter, and how many said to slow down.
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
