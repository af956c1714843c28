//! When a peer is dialled. Given the time; it reads no clock. A peer that nobody needs is never
//! dialled unless it is kept linked, and one that fails is dialled less and less often.

use std::time::Duration;

use tokio::sync::oneshot;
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
/// Between dials of a peer that is kept linked. It cannot call us meanwhile, and nothing tells us
/// when it would let us in again, as once it has seen our new key.
const KEPT: Backoff = Backoff {
    first: PATIENT.first,
    longest: Duration::from_secs(3),
};
/// The longest that a peer can ask not to be dialled.
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A link that lasts this long clears the count of failures.
const STEADY: Duration = Duration::from_secs(2);

/// The least time between two fresh dials of a link that works.
const SHORTEST_LIFE: Duration = Duration::from_secs(1);

#[derive(Debug, PartialEq)]
pub(crate) enum Plan {
    /// Try the protocols up to the rank `worst`, with `suspect` last.
    Dial {
        worst: usize,
        suspect: Option<usize>,
    },
    /// Try for a link to replace the primary one, by the protocols up to this rank.
    Replace(usize),
    /// Try every protocol but this one, for messages that do not fit it.
    Avoid(usize),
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
    /// It is to have a link whether or not anything waits.
    pub(super) is_kept: bool,
    /// The outbox wants one dial. Dropping this tells it that the dial has ended.
    pub(super) probe: Option<oneshot::Sender<()>>,
    /// Until when it has asked not to be dialled.
    put_off_until: Option<Instant>,
    /// A two-way link that we dialled has broken, and should come back without being asked for.
    link_wanted: bool,
    /// Dials and links that failed in a row, and when the last one did.
    failures: u32,
    failed_at: Option<Instant>,
    /// The rank of a protocol that connects but does not carry packets.
    suspect: Option<usize>,
    /// It has been reached by its name, and since when that has failed.
    was_reached: bool,
    lost_at: Option<Instant>,
    next_replacement: Option<Instant>,
    failed_replacements: u32,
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
        let used_within =
            |time| self.is_kept || queue.last_used.is_some_and(|used| now - used < time);
        if let Some(primary) = queue.links.primary() {
            if let Some(rank) = queue.rank_to_avoid() {
                return Plan::Avoid(rank);
            }
            // A name can move while its old machine stays up, so even a good link is dialled afresh.
            let life = limits.link_idle.max(SHORTEST_LIFE);
            let renewal = Some(primary.since + life);
            let is_best = primary.dialled && primary.rank == 0;
            let due = if is_best {
                renewal.max(
                    self.next_replacement
                        .filter(|_| self.failed_replacements > 0),
                )
            } else {
                self.next_replacement
            };
            return match at(due, Plan::Replace(primary.rank)) {
                Plan::Replace(rank) if primary.dialled && renewal > Some(now) => {
                    Plan::Replace(rank - 1)
                }
                Plan::Replace(_) if !used_within(life / 2) => Plan::Wait(Some(now + life / 4)),
                Plan::Replace(_) if !primary.dialled && self.was_reached => {
                    Plan::Replace(usize::MAX)
                }
                plan => plan,
            };
        }
        let is_awaited = !queue.is_empty() || self.probe.is_some();
        if !(is_awaited || self.is_kept || self.link_wanted && used_within(limits.link_idle)) {
            return Plan::Wait(None);
        }
        let backoff = if self.urgent && is_awaited {
            URGENT
        } else if self.is_kept {
            KEPT
        } else {
            PATIENT
        };
        let next = self
            .failed_at
            .map(|failed| failed + backoff.after(self.failures))
            .max(self.put_off_until);
        // A link that the peer opened is given up for a worse one only if the name has worked before.
        let worst = queue
            .links
            .iter()
            .map(|slot| slot.rank)
            .min()
            .filter(|_| !self.was_reached)
            .unwrap_or(usize::MAX);
        at(
            next,
            Plan::Dial {
                worst,
                suspect: self.suspect,
            },
        )
    }

    /// Whether to make do with a link that the peer opened, now that a dial has failed or hangs. A
    /// peer that we have reached by its name gets time to restart first.
    pub(crate) fn makes_do(&mut self, queue: &mut Queue, limits: &Limits, now: Instant) -> bool {
        if !self.was_reached || now - *self.lost_at.get_or_insert(now) >= limits.fallback_retry {
            queue.links.let_accepted_lead();
        }
        let makes_do = queue.links.primary().is_some();
        if makes_do {
            self.urgent = false;
            self.replacement_ended(false, limits, now);
        }
        makes_do
    }

    pub(crate) fn dial_succeeded(&mut self, limits: &Limits, now: Instant) {
        self.urgent = false;
        self.replacement_ended(false, limits, now);
    }

    pub(crate) fn dial_failed(&mut self, now: Instant) {
        (self.urgent, self.probe) = (false, None);
        self.record_failure(now);
    }

    /// Waits as the peer has asked. It may turn away only our first choice of protocol, so that
    /// goes last every other time.
    pub(super) fn put_off(&mut self, wait: Duration, now: Instant) {
        self.put_off_until = Some(now + wait.min(LONGEST_WAIT));
        self.suspect = self.suspect.xor(Some(0));
    }

    pub(super) fn is_failing(&self) -> bool {
        self.failures > 0
    }

    fn record_failure(&mut self, now: Instant) {
        self.failures += 1;
        self.failed_at = Some(now);
    }

    pub(crate) fn replacement_ended(&mut self, failed: bool, limits: &Limits, now: Instant) {
        self.failed_replacements = if failed {
            self.failed_replacements + 1
        } else {
            0
        };
        // A peer that is kept linked cannot call us over a fallback, so we leave that sooner.
        let (first, longest) = match self.is_kept {
            true => (SHORTEST_LIFE, limits.fallback_retry),
            false => (limits.fallback_retry, limits.fallback_retry * 32),
        };
        let wait = Backoff { first, longest }.after(self.failed_replacements + 1);
        self.next_replacement = Some(now + wait);
    }

    pub(crate) fn link_opened(&mut self, dialled: bool) {
        (self.link_wanted, self.probe) = (false, None);
        self.was_reached |= dialled;
        self.lost_at.take_if(|_| dialled);
    }

    pub(crate) fn link_ended(&mut self, link: &Slot, breakage: Option<Breakage>, now: Instant) {
        if now - link.since >= STEADY {
            self.failures = 0;
        }
        if let Some(Breakage { two_way, useless }) = breakage {
            self.record_failure(now);
            self.link_wanted = link.dialled && two_way;
            if link.dialled {
                self.lost_at = Some(now);
            }
            self.suspect = (link.dialled && useless).then_some(link.rank);
        } else if self.is_kept && now - link.since < STEADY {
            self.record_failure(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::peer::queue::tests::notice;

    const SECOND: Duration = Duration::from_secs(1);
    const ANY: Plan = Plan::Dial {
        worst: usize::MAX,
        suspect: None,
    };

    /// A peer that a message waits for.
    fn wanted() -> (Dialling, Queue, Limits, Instant) {
        let (now, mut queue) = (Instant::now(), Queue::default());
        queue.push(notice(10, now), None);
        queue.last_used = Some(now);
        (Dialling::default(), queue, Limits::default(), now)
    }

    fn wait(plan: Plan, now: Instant) -> Duration {
        let Plan::Wait(Some(until)) = plan else {
            panic!("{plan:?}")
        };
        until - now
    }

    #[test]
    fn only_a_peer_that_is_needed_is_dialled() {
        let (dialling, queue, limits, now) = wanted();
        assert_eq!(
            dialling.plan(&Queue::default(), &limits, now),
            Plan::Wait(None)
        );
        assert_eq!(dialling.plan(&queue, &limits, now), ANY);
    }

    #[test]
    fn a_peer_that_asks_us_to_wait_is_left_alone_within_a_cap() {
        for (asked, waited) in [(7 * SECOND, 7 * SECOND), (Duration::MAX, LONGEST_WAIT)] {
            let (mut dialling, queue, limits, now) = wanted();
            dialling.put_off(asked, now);
            dialling.urgent = true;
            assert_eq!(wait(dialling.plan(&queue, &limits, now), now), waited);
        }
    }

    #[test]
    fn a_kept_peer_is_dialled_unasked_but_not_in_a_tight_loop() {
        let (mut dialling, _, limits, now) = wanted();
        let mut queue = Queue::default();
        dialling.is_kept = true;
        assert_eq!(dialling.plan(&queue, &limits, now), ANY);
        let id = queue.links.add(0, true, now).id;
        dialling.link_ended(&queue.links.remove(id).unwrap(), None, now);
        assert!(wait(dialling.plan(&queue, &limits, now), now) < SECOND);
    }

    #[test]
    fn a_kept_link_is_back_within_seconds_however_long_it_was_refused() {
        let (mut dialling, _, limits, now) = wanted();
        let mut queue = Queue::default();
        dialling.is_kept = true;
        (0..20).for_each(|_| dialling.dial_failed(now));
        assert!(wait(dialling.plan(&queue, &limits, now), now) < 4 * SECOND);
        // A fallback may be the first protocol to be let in.
        queue.links.add(1, true, now);
        dialling.dial_succeeded(&limits, now);
        let plan = dialling.plan(&queue, &limits, now + 2 * SECOND);
        assert_eq!(plan, Plan::Replace(0));
    }

    #[test]
    fn failures_lengthen_the_wait_and_a_new_request_cuts_it_short() {
        let (mut dialling, queue, limits, now) = wanted();
        (0..20).for_each(|_| dialling.dial_failed(now));
        assert!(wait(dialling.plan(&queue, &limits, now), now) > 20 * SECOND);
        dialling.urgent = true;
        assert!(wait(dialling.plan(&queue, &limits, now), now) < SECOND);
    }

    #[test]
    fn a_protocol_that_carried_nothing_goes_last() {
        let (mut dialling, mut queue, limits, now) = wanted();
        let id = queue.links.add(0, true, now).id;
        let breakage = Breakage {
            two_way: true,
            useless: true,
        };
        dialling.link_ended(&queue.links.remove(id).unwrap(), Some(breakage), now);
        let plan = dialling.plan(&queue, &limits, now + SECOND);
        assert_eq!(
            plan,
            Plan::Dial {
                worst: usize::MAX,
                suspect: Some(0)
            }
        );
    }

    #[test]
    fn from_a_fallback_the_better_protocols_are_tried_less_and_less_often() {
        let (mut dialling, mut queue, limits, now) = wanted();
        queue.links.add(2, true, now);
        dialling.dial_succeeded(&limits, now);
        let first = wait(dialling.plan(&queue, &limits, now), now);
        assert_eq!(
            dialling.plan(&queue, &limits, now + first),
            Plan::Replace(1)
        );
        dialling.replacement_ended(true, &limits, now);
        assert!(wait(dialling.plan(&queue, &limits, now), now) > first);
    }

    #[test]
    fn a_link_in_use_is_dialled_afresh_and_a_quiet_one_is_not() {
        let (dialling, mut queue, limits, now) = wanted();
        queue.links.add(0, true, now);
        let later = now + wait(dialling.plan(&queue, &limits, now), now);
        assert!(matches!(
            dialling.plan(&queue, &limits, later),
            Plan::Wait(_)
        ));
        queue.last_used = Some(later);
        assert_eq!(dialling.plan(&queue, &limits, later), Plan::Replace(0));
    }

    #[test]
    fn a_name_that_has_worked_gets_every_protocol_and_time_to_return_after_an_idle_close() {
        let (mut dialling, mut queue, limits, now) = wanted();
        dialling.link_opened(true);
        queue.links.add(0, false, now);
        let later = now + 3600 * SECOND;
        assert_eq!(dialling.plan(&queue, &limits, later), ANY);
        assert!(!dialling.makes_do(&mut queue, &limits, later));
        assert!(dialling.makes_do(&mut queue, &limits, later + limits.fallback_retry));
    }

    #[test]
    fn a_link_that_the_peer_opened_leads_only_once_its_name_cannot_be_dialled() {
        let (mut dialling, mut queue, limits, now) = wanted();
        queue.links.add(0, false, now);
        assert_eq!(
            dialling.plan(&queue, &limits, now),
            Plan::Dial {
                worst: 0,
                suspect: None
            }
        );
        assert!(dialling.makes_do(&mut queue, &limits, now));
        let dialled = queue.links.add(1, true, now).id;
        dialling.link_opened(true);
        assert!(queue.links.is_primary(dialled));

        let breakage = Breakage {
            two_way: true,
            useless: false,
        };
        dialling.link_ended(&queue.links.remove(dialled).unwrap(), Some(breakage), now);
        assert!(!dialling.makes_do(&mut queue, &limits, now + SECOND));
        assert!(dialling.makes_do(&mut queue, &limits, now + limits.fallback_retry));
    }
}
