//! When to order a certificate, and when to ask the authority about it. Given the time; it reads no
//! clock. No failure, restart or advice leads to more orders than Let's Encrypt allows: five failed
//! validations an hour, and five certificates a week.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// Unix time or a length of time, in seconds. It is the wall clock's, as a certificate's dates are.
pub(super) type Seconds = i64;

const MINUTE: Seconds = 60;
const HOUR: Seconds = 60 * MINUTE;
const DAY: Seconds = 24 * HOUR;

/// How long the others leave an order to a replica after it has last said that it is at it.
pub(super) const LEASE: Seconds = 30;
/// The waits after orders that the authority saw fail. The first is short, for a balancer that has
/// yet to notice a new host.
const AFTER_REFUSAL: [Seconds; 7] = [
    15,
    2 * MINUTE,
    10 * MINUTE,
    30 * MINUTE,
    HOUR,
    3 * HOUR,
    6 * HOUR,
];
/// The waits after orders that did not reach it.
const AFTER_OUTAGE: [Seconds; 6] = [2, 5, 15, MINUTE, 5 * MINUTE, 30 * MINUTE];
/// An operator who has mended something restarts, and expects an order. After this many in a row, a
/// start only cuts the wait to [`AFTER_START`].
const FREE_STARTS: u32 = 4;
const AFTER_START: Seconds = 15 * MINUTE;
/// At most two certificates are ordered within this, or within a third of their life.
const PAIR_SPACING: Seconds = 4 * DAY;
const ASKING_INTERVAL: Seconds = 6 * HOUR;
/// How far replicas' clocks may differ. What was written later than that, was by a wrong clock.
const CLOCK_ALLOWANCE: Seconds = 10 * MINUTE;

#[derive(Debug, PartialEq)]
pub(super) enum Plan {
    Order,
    /// For renewal information.
    Ask,
    Wait(Seconds),
}

/// Whether the schedule is as this process found it when it started.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Found {
    No,
    /// No other process uses the database, so an order that seems to be under way is not.
    Alone,
    AmongReplicas,
}

#[derive(Debug, Default)]
pub(super) struct Failure {
    pub(super) cause: String,
    /// Whether the authority may count it against us.
    pub(super) counts: bool,
    pub(super) retry_after: Option<Seconds>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct Schedule {
    /// Orders that have failed since the last certificate, and why the last one did.
    pub(super) failures: u32,
    pub(super) cause: String,
    /// Orders since the last certificate that the authority may count, any under way included.
    counted: u32,
    written_at: Seconds,
    /// Until when a replica is ordering.
    busy_until: Seconds,
    /// Our own back-off, which a start may cut.
    retry_at: Seconds,
    /// The authority's limits, which nothing cuts.
    held_until: Seconds,
    issued_at: Option<Seconds>,
    /// When the authority would have it renewed, and how far into that we do, in thousandths.
    window: Option<Range<Seconds>>,
    spread: i64,
    ask_at: Seconds,
}

impl Schedule {
    /// Forgets the waits that a clock set while it was ahead. Call it before the rest.
    pub(super) fn at(self, now: Seconds) -> Self {
        match self.written_at > now + CLOCK_ALLOWANCE {
            true => Self {
                failures: self.failures,
                cause: self.cause,
                counted: self.counted,
                spread: self.spread,
                ..Self::default()
            },
            false => self,
        }
    }

    /// `validity` is that of the certificate from this authority, if there is one.
    pub(super) fn plan(
        &self,
        validity: Option<&Range<Seconds>>,
        found: Found,
        now: Seconds,
    ) -> Plan {
        let due = validity.map_or(now, |validity| self.renewal_time(validity));
        if due > now {
            return match self.ask_at <= now {
                true => Plan::Ask,
                false => Plan::Wait(due.min(self.ask_at) - now),
            };
        }
        let busy_until = if found == Found::Alone {
            0
        } else {
            self.busy_until
        };
        let retry_at = match found {
            Found::No => self.retry_at,
            _ if self.counted < FREE_STARTS => 0,
            _ => self.retry_at.min(self.written_at + AFTER_START),
        };
        match busy_until.max(retry_at).max(self.held_until) - now {
            ..=0 => Plan::Order,
            wait => Plan::Wait(wait),
        }
    }

    /// After two thirds of its life, or when the authority says, but never after three quarters.
    fn renewal_time(&self, validity: &Range<Seconds>) -> Seconds {
        let part =
            |of: &Range<Seconds>, thousandths| of.start + (of.end - of.start) * thousandths / 1000;
        match &self.window {
            None => part(validity, 667),
            Some(window) => part(window, self.spread).min(part(validity, 750)),
        }
    }

    /// It counts as refused until more is known, since the process may not live to tell.
    pub(super) fn begin_order(&mut self, now: Seconds) {
        self.counted = self.counted.saturating_add(1);
        self.retry_at = now + step(&AFTER_REFUSAL, self.counted);
        self.go_on_ordering(now);
    }

    pub(super) fn go_on_ordering(&mut self, now: Seconds) {
        (self.written_at, self.busy_until) = (now, now + LEASE);
    }

    /// Gives the wait until the next order. `spread` is at random, from 0 to 1,000.
    pub(super) fn fail(&mut self, failure: Failure, spread: i64, now: Seconds) -> Seconds {
        self.failures = self.failures.saturating_add(1);
        let wait = match failure.counts {
            true => step(&AFTER_REFUSAL, self.counted),
            false => {
                self.counted = self.counted.saturating_sub(1);
                step(&AFTER_OUTAGE, self.failures)
            }
        };
        self.cause = failure.cause;
        (self.written_at, self.busy_until) = (now, 0);
        self.retry_at = now + wait + wait * spread / 4000;
        // One more order a day does no harm, and a mistaken header then does none either.
        self.held_until = now + failure.retry_after.unwrap_or(0).min(DAY);
        self.retry_at.max(self.held_until) - now
    }

    pub(super) fn succeed(&mut self, validity: &Range<Seconds>, spread: i64, now: Seconds) {
        let spacing = PAIR_SPACING.min((validity.end - validity.start) / 3);
        *self = Self {
            written_at: now,
            held_until: self.issued_at.map_or(0, |previous| previous + spacing),
            issued_at: Some(now),
            spread,
            ..Self::default()
        };
    }

    pub(super) fn begin_asking(&mut self, now: Seconds) {
        (self.written_at, self.ask_at) = (now, now + ASKING_INTERVAL);
    }

    /// Takes the authority's renewal information, as in RFC 9773.
    pub(super) fn advise(&mut self, window: Range<Seconds>, ask_after: Seconds, now: Seconds) {
        if !window.is_empty() {
            self.window = Some(window);
            self.ask_at = now + ask_after.clamp(MINUTE, DAY);
        }
    }
}

/// The wait after the `count`th in a row. The last one repeats.
fn step(waits: &[Seconds], count: u32) -> Seconds {
    waits[(count as usize).clamp(1, waits.len()) - 1]
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Seconds = 20_000 * DAY;

    fn failure(counts: bool, retry_after: Option<Seconds>) -> Failure {
        Failure {
            cause: "no".into(),
            counts,
            retry_after,
        }
    }

    /// Just after a certificate of `days` has come, and been asked about.
    fn issued(days: i64, spread: i64) -> (Schedule, Range<Seconds>) {
        let (mut schedule, validity) = (Schedule::default(), START..START + days * DAY);
        schedule.begin_order(START);
        schedule.succeed(&validity, spread, START);
        assert_eq!(schedule.plan(Some(&validity), Found::No, START), Plan::Ask);
        schedule.begin_asking(START);
        (schedule, validity)
    }

    /// The times of the orders within `span`, planning every second. `end` ends each.
    fn orders(found: Found, span: Seconds, end: impl Fn(&mut Schedule, Seconds)) -> Vec<Seconds> {
        let (mut schedule, mut times) = (Schedule::default(), Vec::new());
        for now in START..START + span {
            if schedule.plan(None, found, now) == Plan::Order {
                schedule.begin_order(now);
                end(&mut schedule, now);
                times.push(now - START);
            }
        }
        times
    }

    fn renewal_day(mut schedule: Schedule, validity: &Range<Seconds>) -> i64 {
        let mut now = START;
        loop {
            match schedule.plan(Some(validity), Found::No, now) {
                Plan::Order => return (now - START) / DAY,
                Plan::Ask => schedule.begin_asking(now),
                Plan::Wait(wait) => now += wait,
            }
        }
    }

    #[test]
    fn without_advice_a_certificate_is_renewed_after_two_thirds_of_its_life() {
        for (days, expected) in [(90, 60), (45, 30), (6, 4)] {
            let (schedule, validity) = issued(days, 500);
            assert_eq!(renewal_day(schedule, &validity), expected);
        }
    }

    #[test]
    fn the_authoritys_window_is_followed_unless_it_is_late_or_empty() {
        for (from, to, spread, expected) in [
            (20, 30, 0, 20),
            (20, 30, 500, 25),
            (-2, -1, 500, 0),
            (80, 100, 500, 67),
            (30, 20, 500, 60),
        ] {
            let (mut schedule, validity) = issued(90, spread);
            schedule.advise(START + from * DAY..START + to * DAY, HOUR, START);
            assert_eq!(renewal_day(schedule, &validity), expected, "{from} to {to}");
        }
    }

    #[test]
    fn the_authority_is_asked_again_when_it_says_within_reason() {
        for (said, expected) in [(HOUR, HOUR), (0, MINUTE), (30 * DAY, DAY)] {
            let (mut schedule, validity) = issued(90, 0);
            schedule.advise(START + 60 * DAY..START + 61 * DAY, said, START);
            let plan = schedule.plan(Some(&validity), Found::Alone, START);
            assert_eq!(plan, Plan::Wait(expected));
        }
    }

    #[test]
    fn refused_orders_stay_within_five_an_hour_and_go_on() {
        let refuse = |schedule: &mut Schedule, now| _ = schedule.fail(failure(true, None), 0, now);
        let times = orders(Found::No, 2 * DAY, refuse);
        assert!(
            times.windows(6).all(|six| six[5] - six[0] > HOUR),
            "{times:?}"
        );
        assert!(times.windows(2).all(|two| two[1] - two[0] <= 6 * HOUR));
        assert_eq!(times[..3], [0, 15, 135]);
        assert!(times[times.len() - 1] >= 2 * DAY - 6 * HOUR);
    }

    #[test]
    fn a_start_orders_at_once_but_a_host_that_keeps_starting_slows_down() {
        let refuse = |schedule: &mut Schedule, now| _ = schedule.fail(failure(true, None), 0, now);
        assert_eq!(
            orders(Found::Alone, HOUR, refuse),
            [0, 1, 2, 3, 903, 1803, 2703]
        );
        let die = |_: &mut Schedule, _| {};
        assert_eq!(
            orders(Found::Alone, HOUR, die),
            [0, 1, 2, 3, 903, 1803, 2703]
        );
    }

    #[test]
    fn an_authority_that_is_down_is_tried_again_soon() {
        let miss = |schedule: &mut Schedule, now| _ = schedule.fail(failure(false, None), 0, now);
        assert_eq!(orders(Found::No, HOUR, miss), [0, 2, 7, 22, 82, 382, 2182]);
    }

    #[test]
    fn retry_after_holds_through_a_start_for_a_day_at_most() {
        for (said, expected) in [(HOUR, HOUR), (Seconds::MAX, DAY)] {
            let mut schedule = Schedule::default();
            schedule.begin_order(START);
            assert_eq!(schedule.fail(failure(true, Some(said)), 0, START), expected);
            assert_eq!(
                schedule.plan(None, Found::Alone, START),
                Plan::Wait(expected)
            );
        }
    }

    #[test]
    fn a_replica_leaves_anothers_order_alone_until_that_must_have_died() {
        let mut schedule = Schedule::default();
        schedule.begin_order(START);
        schedule.go_on_ordering(START + MINUTE);
        for found in [Found::No, Found::AmongReplicas] {
            let plan = |now| schedule.plan(None, found, START + now);
            assert_eq!(plan(MINUTE), Plan::Wait(LEASE));
            assert_eq!(plan(MINUTE + LEASE), Plan::Order);
        }
    }

    #[test]
    fn certificates_that_are_due_as_they_come_stay_within_five_a_week() {
        let validity = START - 100 * DAY..START - 10 * DAY;
        let issue = |schedule: &mut Schedule, now| schedule.succeed(&validity, 0, now);
        assert_eq!(
            orders(Found::Alone, 7 * DAY, issue),
            [0, 1, 4 * DAY, 4 * DAY + 1]
        );
    }

    #[test]
    fn waits_set_by_a_clock_that_was_ahead_are_forgotten() {
        let mut schedule = Schedule::default();
        schedule.begin_order(START + 365 * DAY);
        schedule.fail(failure(true, Some(HOUR)), 0, START + 365 * DAY);
        assert_eq!(schedule.clone().at(START + 365 * DAY - MINUTE), schedule);
        assert_eq!(schedule.at(START).plan(None, Found::No, START), Plan::Order);
    }
}
