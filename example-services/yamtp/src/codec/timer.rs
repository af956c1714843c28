//! How long each part of a request may take, given the time. A trickle of bytes extends no deadline
//! without bound.

use std::time::{Duration, Instant};

use super::Phase;

/// Content that stops short is refused within 5 s.
const CONTENT_SILENCE: Duration = Duration::from_secs(4);
const CONTENT_TIMEOUT: Duration = Duration::from_secs(30);
/// The wait for a byte that would show unfinished JSON to be cut by its `Content-Length`.
const SURPLUS_SILENCE: Duration = Duration::from_secs(1);

/// The time that one request has had.
#[derive(Debug)]
pub struct RequestTimer {
    head_timeout: Duration,
    phase: Phase,
    since: Instant,
}

impl RequestTimer {
    pub fn new(head_timeout: Duration, now: Instant) -> Self {
        Self {
            head_timeout,
            phase: Phase::Idle,
            since: now,
        }
    }

    /// When to give up, if nothing follows the bytes that left the decoder in `phase` at `now`.
    pub fn deadline(&mut self, phase: Phase, now: Instant) -> Option<Instant> {
        if self.phase != phase {
            (self.phase, self.since) = (phase, now);
        }
        Some(match phase {
            Phase::Idle => return None,
            Phase::Head => self.since + self.head_timeout,
            Phase::Content => (self.since + CONTENT_TIMEOUT).min(now + CONTENT_SILENCE),
            Phase::Surplus => self.since + SURPLUS_SILENCE,
        })
    }
}
