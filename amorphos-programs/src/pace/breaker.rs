//! Pauses the posts to a program that keeps failing. During a pause only one post goes at a time, as
//! a probe, and each probe that fails makes the pause longer. The first answer ends it.

use std::time::{Duration, Instant};

pub(super) const FAILURES_BEFORE_PAUSE: u32 = 8;
const FIRST_PAUSE: Duration = Duration::from_millis(125);
/// Short, since a call waits for the next probe.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Breaker {
    pub(super) failures_in_a_row: u32,
    pause: Option<Pause>,
}

struct Pause {
    since: Instant,
    until: Instant,
    length: Duration,
}

impl Breaker {
    /// When the next probe may go, if there is a pause.
    pub(super) fn next_probe(&self) -> Option<Instant> {
        self.pause.as_ref().map(|pause| pause.until)
    }

    /// Notes a post. If it is a probe, no other follows until it has ended or is `overdue`.
    pub(super) fn posted(&mut self, overdue: Instant) {
        if let Some(pause) = &mut self.pause {
            pause.until = overdue;
        }
    }

    /// Notes the failure of a post, and says whether that was a probe. Only a failure that `counts`
    /// can begin a pause.
    pub(super) fn failed(&mut self, sent: Instant, counts: bool, now: Instant) -> bool {
        let length = match &self.pause {
            // Failures that happen together count as one.
            Some(pause) if sent <= pause.since => return false,
            Some(pause) => LONGEST_PAUSE.min(pause.length * 2),
            None => {
                self.failures_in_a_row += u32::from(counts);
                if self.failures_in_a_row < FAILURES_BEFORE_PAUSE {
                    return false;
                }
                FIRST_PAUSE
            }
        };
        let pause = Pause {
            since: now,
            until: now + length,
            length,
        };
        self.pause.replace(pause).is_some()
    }
}
