//! When a peer is dialled. Given the time; it reads no clock. A peer that nobody needs is never
//! dialled, and one that fails is dialled less and less often.

use std::time::Duration;

use tokio::time::Instant;

use super::links::Slot;
use super::queue::Queue;
use crate::base::{Backoff, Limits};

/// Between dials while someone is waiting. It is short, so a call finds a restarted peer.
const URGENT: Backoff = Backoff {
    first: Duration::from_millis(20),
    longest: Duration::from_millis(500),
};
/// Between dials that nobody new is waiting for.
const PATIENT: Backoff = Backoff {
    first: Duration::from_millis(200),
    longest: Duration::from_secs(30),
};
/// A link that lasts this long clears the count of failures.
const STEADY: Duration = Duration::from_secs(2);

#[derive(Debug, PartialEq)]
pub(crate) enum Plan {
    /// Try every protocol, with this rank last.
    Dial { suspect: Option<usize> },
    /// Try the protocols that rank above this one.
    Improve(usize),
    /// Until something changes, or this time has come.
    Wait(Option<Instant>),
}

/// How the primary link broke.
#[derive(Clone, Copy)]
pub(crate) struct Breakage {
    pub(crate) two_way: bool,
    /// It connected, but carried none of the packets that it was given.
    pub(crate) useless: bool,
}

#[derive(Default)]
pub(crate) struct Dialling {
    /// Something was queued since the last dial ended.
    pub(crate) urgent: bool,
    /// A two-way link that we dialled has broken, and should come back without being asked for.
    link_wanted: bool,
    /// Dials and links that failed in a row, and when the last one did.
    failures: u32,
    failed_at: Option<Instant>,
    /// The rank of a protocol that connects but does not carry packets.
    suspect: Option<usize>,
    next_improvement: Option<Instant>,
    failed_improvements: u32,
}

impl Dialling {
    pub(crate) fn plan(&self, queue: &Queue, limits: &Limits, now: Instant) -> Plan {
        let at = |time: Option<Instant>, plan| {
            if time <= Some(now) {
                plan
            } else {
                Plan::Wait(time)
            }
        };
        if let Some(primary) = queue.links.primary() {
            return match primary.dialled && primary.rank > 0 {
                true => at(self.next_improvement, Plan::Improve(primary.rank)),
                false => Plan::Wait(None),
            };
        }
        let in_use = queue
            .last_used
            .is_some_and(|used| now - used < limits.link_idle);
        if queue.is_empty() && !(self.link_wanted && in_use) {
            return Plan::Wait(None);
        }
        let backoff = if self.urgent && !queue.is_empty() {
            URGENT
        } else {
            PATIENT
        };
        let next = self
            .failed_at
            .map(|failed| failed + backoff.after(self.failures));
        at(
            next,
            Plan::Dial {
                suspect: self.suspect,
            },
        )
    }

    pub(crate) fn dial_succeeded(&mut self, limits: &Limits, now: Instant) {
        (self.urgent, self.failed_improvements) = (false, 0);
        self.improvement_ended(false, limits, now);
    }

    pub(crate) fn dial_failed(&mut self, now: Instant) {
        self.urgent = false;
        self.record_failure(now);
    }

    fn record_failure(&mut self, now: Instant) {
        self.failures += 1;
        self.failed_at = Some(now);
    }

    pub(crate) fn improvement_ended(&mut self, failed: bool, limits: &Limits, now: Instant) {
        self.failed_improvements += u32::from(failed);
        let first = limits.fallback_retry;
        let wait = Backoff {
            first,
            longest: first * 32,
        }
        .after(self.failed_improvements + 1);
        self.next_improvement = Some(now + wait);
    }

    pub(crate) fn link_opened(&mut self) {
        self.link_wanted = false;
    }

    pub(crate) fn link_ended(&mut self, link: &Slot, breakage: Option<Breakage>, now: Instant) {
        if now - link.since >= STEADY {
            self.failures = 0;
        }
        if let Some(Breakage { two_way, useless }) = breakage {
            self.record_failure(now);
            self.link_wanted = link.dialled && two_way;
            self.suspect = (link.dialled && useless).then_some(link.rank);
        }
    }
}
