//! Which of one peer's stored messages are in flight, what becomes of them, and when the next are
//! fetched. Given the time; it reads no clock and runs no SQL.
//!
//! A message ends only by an answer, by a limit that is certain, or by expiry. Anything else puts
//! it back. Each service has a pace of its own, so that one in trouble holds up no other.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use amorphos_core::{HostName, Payload};
use compact_str::CompactString;
use tokio::time::Instant;

use super::message::ServiceName;
use super::outcomes::{Cause, Outcomes};
use super::rate::Rate;
use super::reports::Report;
use super::service_pace::{self, FEWEST_BYTES, Sent, ServicePace, is_refusal};
use super::throttle::{PROBE, Throttle, Trouble};
use crate::base::meter::Charge;
use crate::base::{Error, ErrorKind};

/// How long a message is left to the replica that took it, unless that renews the lease.
pub(super) const LEASE: Duration = Duration::from_secs(10);
const RENEW_AFTER: Duration = Duration::from_secs(4);
const EXPIRY_CHECK: Duration = Duration::from_secs(1);
/// The wait when something is due but cannot be had, as when another replica has it locked.
const RECHECK: Duration = Duration::from_millis(100);
/// Messages in flight to a healthy peer. It leaves room for other services beside one that hangs,
/// and for calls under the peer's default limit of 1,024 running requests.
const WIDEST: usize = service_pace::WIDEST + 128;
/// A message has a second more to be answered for each of these that it holds.
const BYTES_PER_SECOND: usize = 16 << 10;
/// How long runs stay short, or off, after the peer has refused one.
const RUN_REFUSAL_STANDS: Duration = Duration::from_secs(600);

/// What to do next.
pub(super) enum Step {
    Round(Round),
    /// Until there is a report, or this time has come.
    Wait(Instant),
    /// Nothing is stored for the peer, and nothing about it is worth remembering.
    Done,
}

/// What one commit does, beside storing the [`Outcomes`].
pub(super) struct Round {
    pub(super) claims: Vec<Claim>,
    pub(super) renew: Vec<String>,
    pub(super) expire: bool,
    began: Instant,
}

/// Room for a service's next messages.
pub(super) struct Claim {
    pub(super) service: ServiceName,
    pub(super) messages: usize,
    pub(super) bytes: usize,
    pub(super) run_length: usize,
}

/// What a round found and did.
#[derive(Default)]
pub(super) struct Committed {
    pub(super) answered: Vec<String>,
    pub(super) dead: Vec<String>,
    pub(super) more_expired: bool,
    pub(super) renewed: Vec<String>,
    /// Each service with a message ready, and how long until its first is due.
    pub(super) due: Vec<(ServiceName, Duration)>,
    pub(super) has_claimed: bool,
}

/// A message that a round has leased.
pub(super) struct Leased {
    pub(super) id: CompactString,
    pub(super) service: ServiceName,
    pub(super) attempts: u32,
    pub(super) bytes: usize,
}

struct Flight {
    /// The peer's queue sends a lone message only while this is held.
    _wanted: Option<Arc<str>>,
    run: Option<CompactString>,
    service: ServiceName,
    sent: Sent,
    leased: Instant,
    timeout: Duration,
    attempts: u32,
    bytes: usize,
}

impl Flight {
    /// The back-off of a message that is not known to be at fault. It has none, and so is in the next
    /// probe, unless it is large: one that filled every probe could hide that the rest would pass.
    fn next_probe(&self) -> Option<u32> {
        (self.bytes >= FEWEST_BYTES / PROBE).then_some(1)
    }
}

struct Run {
    /// The peer's queue sends the run only while this is held.
    wanted: Option<Arc<str>>,
    members: Vec<CompactString>,
    /// The peer works through a run in turn, so each answer gives the rest their time anew.
    last_answer: Instant,
}

pub(super) struct Pacing {
    pub(super) outcomes: Outcomes,
    flights: BTreeMap<CompactString, Flight>,
    runs: BTreeMap<CompactString, Run>,
    /// Boxed, since a map takes room for eleven.
    services: BTreeMap<ServiceName, Box<ServicePace>>,
    peer: Throttle,
    us: HostName,
    rate: Option<Rate>,
    /// The most bytes in flight to one service.
    most_bytes: usize,
    /// The longest run to try, and until when.
    run_limit: Option<(usize, Instant)>,
    /// What is stored may have changed in any way.
    must_look: bool,
    attempts: u64,
    next_expiry_check: Instant,
}

impl Pacing {
    pub(super) fn new(us: HostName, most_bytes: usize, now: Instant) -> Self {
        let (outcomes, flights, runs, services) = Default::default();
        let peer = Throttle::new(WIDEST);
        Self {
            outcomes,
            flights,
            runs,
            services,
            peer,
            us,
            rate: None,
            most_bytes,
            run_limit: None,
            must_look: false,
            attempts: 0,
            next_expiry_check: now,
        }
    }

    /// Whether messages are in flight, or their outcome is not yet stored.
    pub(super) fn is_busy(&self) -> bool {
        !self.flights.is_empty() || !self.outcomes.is_empty()
    }

    /// Whether `id` is that of a message or run in flight.
    pub(super) fn awaits(&self, id: &str) -> bool {
        self.flights.contains_key(id) || self.runs.contains_key(id)
    }

    /// How many requests the peer may be running for us. A run is one request.
    pub(super) fn in_flight(&self) -> usize {
        let alone = self.flights.values().filter(|flight| flight.run.is_none());
        alone.count() + self.runs.len()
    }

    pub(super) fn is_peer_failing(&self) -> bool {
        self.peer.is_failing()
    }

    /// Whether the peer, or any of its services, is backing off.
    pub(super) fn is_failing(&self) -> bool {
        self.peer.is_failing()
            || self
                .services
                .values()
                .any(|pace| pace.throttle.is_failing())
    }

    /// Whether the next round would do no more than try again at what has been failing.
    pub(super) fn only_probes(&self) -> bool {
        self.is_failing() && !self.is_busy() && !self.must_look
    }

    /// Notes that a dial, which stood in for a probe, has failed.
    pub(super) fn dial_failed(&mut self, now: Instant) {
        self.peer.record_failure(Trouble::Silence, now, now);
    }

    /// Takes in reports that came together.
    pub(super) fn read(&mut self, reports: Vec<Report>, now: Instant) {
        let mut answers = 0;
        for report in reports {
            match report {
                Report::Due(service, wait) => {
                    let due = &mut self.services.entry(service).or_default().due;
                    *due = Some(due.map_or(now + wait, |due| due.min(now + wait)));
                }
                Report::Answered(id, answer, room) => {
                    answers += 1;
                    self.answered(id, answer, room, now);
                }
                Report::Undelivered(id, error) => self.undelivered(&id, &error, true, now),
                Report::Postponed(id, error) => self.undelivered(&id, &error, false, now),
                Report::LinkLost(error) => {
                    self.take_back(self.flights.keys().cloned().collect(), &error, now)
                }
                Report::Gone(ids, _noted) => {
                    for id in ids {
                        let Some(flight) = self.land(&id) else {
                            continue;
                        };
                        answers += 1;
                        self.service(&flight)
                            .taken(&id, flight.bytes, flight.sent, now);
                        if let Some(run) = flight.run.and_then(|run| self.runs.get_mut(&run)) {
                            (run.wanted, run.last_answer) = (None, now);
                        }
                    }
                    self.must_look = true;
                }
                Report::Hurry => {
                    self.peer.resume();
                    self.rate = None;
                    self.services
                        .values_mut()
                        .for_each(|service| **service = service.hurried());
                    self.must_look = true;
                }
            }
        }
        self.peer.answered(answers, 0, now);
        self.services
            .values_mut()
            .for_each(|service| service.end_batch(now));
    }

    fn service(&mut self, flight: &Flight) -> &mut ServicePace {
        self.services.entry(flight.service.clone()).or_default()
    }

    /// Takes a message out of flight.
    fn land(&mut self, id: &str) -> Option<Flight> {
        let flight = self.flights.remove(id)?;
        let service = self.service(&flight);
        service.flying -= 1;
        service.flying_bytes -= flight.bytes;
        Some(flight)
    }

    fn answered(&mut self, mut id: CompactString, answer: Payload, room: Charge, now: Instant) {
        let failure = answer.failure();
        let named = failure
            .as_ref()
            .and_then(|failure| Rate::named_in(failure, &self.us, now));
        self.rate = named.or(self.rate.take());
        if let Some(run) = self.runs.get(&id) {
            match &failure {
                // Its messages have answers of their own.
                None => return,
                Some(failure) if failure.is_retryable() => id = run.members[0].clone(),
                Some(failure) => return self.run_refused(&id, is_refusal(failure), now),
            }
        }
        let reason = failure.as_ref().map(Cause::failure);
        let Some(flight) = self.land(&id) else {
            // Only with its flight can a refusal be told from one of many.
            if !failure.is_some_and(|failure| failure.is_retryable() || is_refusal(&failure)) {
                self.outcomes.end(id, answer, reason, room);
            }
            return;
        };
        let service = self.service(&flight);
        // What waited behind it may be ready now.
        service.due = Some(now);
        let ends = match &failure {
            Some(failure) if failure.is_retryable() => {
                service.failed(failure.code() == "overloaded", flight.sent, now);
                false
            }
            Some(failure) if is_refusal(failure) => service.refused(&id, flight.sent, now),
            _ => {
                service.taken(&id, flight.bytes, flight.sent, now);
                true
            }
        };
        if failure.is_some() {
            service.run_length = 1;
        }
        if let Some(run) = flight.run.and_then(|run| self.runs.get_mut(&run)) {
            run.last_answer = now;
            if failure.is_some() {
                let place = run.members.iter().position(|member| *member == id);
                let rest = run.members.split_off(place.map_or(0, |place| place + 1));
                self.not_reached(rest);
            }
        }
        // Overload is not the message's fault, and a long wait would leave the peer's allowance unused.
        let is_overload = failure.is_some_and(|failure| failure.code() == "overloaded");
        match reason {
            Some(reason) if !ends => self.outcomes.retry(
                id,
                reason,
                Some(if is_overload { 1 } else { flight.attempts }),
            ),
            reason => self.outcomes.end(id, answer, reason, room),
        }
    }

    fn not_reached(&mut self, ids: Vec<CompactString>) {
        for id in ids {
            if self.land(&id).is_some() {
                self.outcomes.untried.push(id.into());
            }
        }
    }

    /// The peer does not know runs, or does not take one of this size. Its messages go again at once.
    fn run_refused(&mut self, id: &str, is_unknown: bool, now: Instant) {
        if let Some(Run { members, .. }) = self.runs.remove(id) {
            let length = if is_unknown {
                1
            } else {
                members.len().div_ceil(4)
            };
            self.run_limit = Some((length, now + RUN_REFUSAL_STANDS));
            self.not_reached(members);
        }
    }

    fn undelivered(&mut self, id: &str, error: &Error, is_certain: bool, now: Instant) {
        let members = self.runs.get(id).map(|run| run.members.clone());
        if error.kind() != ErrorKind::TooLarge {
            self.take_back(members.unwrap_or_else(|| vec![id.into()]), error, now);
        } else if members.is_some() {
            self.run_refused(id, false, now);
        } else if let Some(flight) = self.land(id) {
            match is_certain {
                true => self.outcomes.mark_dead(id.into(), Cause::unanswered(error)),
                false => {
                    self.outcomes
                        .retry(id.into(), Cause::unanswered(error), Some(flight.attempts))
                }
            }
        }
    }

    /// Takes back messages that failed through no fault of their own, or of their service.
    fn take_back(&mut self, ids: Vec<CompactString>, error: &Error, now: Instant) {
        for id in ids {
            if let Some(flight) = self.land(&id) {
                self.peer
                    .record_failure(Trouble::Silence, flight.sent.at, now);
                self.outcomes
                    .retry(id, Cause::unanswered(error), flight.next_probe());
            }
        }
    }

    fn deadline(&self, flight: &Flight) -> Instant {
        let run = flight.run.as_ref().and_then(|run| self.runs.get(run));
        run.map_or(flight.sent.at, |run| run.last_answer) + flight.timeout
    }

    fn time_out(&mut self, now: Instant, last_heard: Option<Instant>) {
        let late = self
            .flights
            .iter()
            .filter(|(_, flight)| self.deadline(flight) <= now);
        for id in late.map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            let Some(flight) = self.land(&id) else {
                continue;
            };
            let error = Cause::unanswered(format!("no answer within {:?}", flight.timeout));
            // A peer that answers others is alive, so the fault may be this message's alone.
            let is_alive = last_heard > Some(flight.sent.at);
            match is_alive {
                true => self.service(&flight).failed(false, flight.sent, now),
                false => self.service(&flight).throttle.record_failure(
                    Trouble::Silence,
                    flight.sent.at,
                    now,
                ),
            }
            self.outcomes.retry(
                id,
                error,
                if is_alive {
                    Some(flight.attempts)
                } else {
                    flight.next_probe()
                },
            );
        }
        let flights = &self.flights;
        self.runs
            .retain(|_, run| run.members.iter().rev().any(|id| flights.contains_key(id)));
    }

    pub(super) fn step(
        &mut self,
        now: Instant,
        last_heard: Option<Instant>,
        may_claim: bool,
    ) -> Step {
        self.time_out(now, last_heard);
        let (claims, next_claim) = if may_claim {
            self.claims(now, last_heard)
        } else {
            Default::default()
        };
        let renewal = self
            .flights
            .values()
            .map(|flight| flight.leased + RENEW_AFTER)
            .min();
        if !claims.is_empty()
            || !self.outcomes.is_empty()
            || self.must_look
            || renewal.is_some_and(|at| at <= now)
        {
            let ageing = self
                .flights
                .iter()
                .filter(|(_, flight)| flight.leased + RENEW_AFTER / 2 <= now);
            let renew = ageing.map(|(id, _)| id.to_string()).collect();
            return Step::Round(Round {
                claims,
                renew,
                expire: self.next_expiry_check <= now,
                began: now,
            });
        }
        let deadline = self
            .flights
            .values()
            .map(|flight| self.deadline(flight))
            .min();
        // The sender stays, even with nothing stored, for as long as it has refusals to remember.
        let refusals = self
            .services
            .values()
            .map(|pace| pace.refusals_count_until(now));
        [next_claim, renewal, deadline]
            .into_iter()
            .chain(refusals)
            .flatten()
            .min()
            .map_or(Step::Done, Step::Wait)
    }

    /// What may be claimed now, and when more may be.
    fn claims(
        &mut self,
        now: Instant,
        last_heard: Option<Instant>,
    ) -> (Vec<Claim>, Option<Instant>) {
        self.run_limit.take_if(|(_, until)| *until <= now);
        self.rate.take_if(|rate| rate.forgotten_at <= now);
        let mut peer_pause = self.peer.paused_until(now, last_heard);
        let flying_bytes: usize = self.services.values().map(|pace| pace.flying_bytes).sum();
        let mut messages_left = self.peer.window().saturating_sub(self.flights.len());
        if let Some(rate) = &self.rate {
            peer_pause = peer_pause.max(Some(rate.next));
            messages_left = messages_left.min(rate.at_once());
        }
        let mut bytes_left = (self.most_bytes * 2).saturating_sub(flying_bytes);
        let (mut due, mut next) = (Vec::new(), None::<Instant>);
        for (name, pace) in &mut self.services {
            let pause = pace.throttle.paused_until(now, last_heard).max(peer_pause);
            let Some(at) = pace
                .due
                .map(|due| pause.map_or(due, |pause| due.max(pause)))
            else {
                continue;
            };
            pace.byte_window = pace.byte_window.min(self.most_bytes);
            let messages = pace.throttle.window().saturating_sub(pace.flying);
            let bytes = pace.byte_window.saturating_sub(pace.flying_bytes);
            if at > now {
                next = Some(next.map_or(at, |next| next.min(at)));
            } else if messages > 0 && bytes > 0 {
                let run_length = pace
                    .run_length
                    .min(self.run_limit.map_or(usize::MAX, |(most, _)| most));
                due.push((
                    pace.flying,
                    Claim {
                        service: name.clone(),
                        messages,
                        bytes,
                        run_length,
                    },
                ));
            }
        }
        // Each gets an equal share of what is left, and those with least in flight come first.
        due.sort_by_key(|(flying, _)| *flying);
        let mut claims = Vec::new();
        for (others, (flying, mut claim)) in (1..=due.len()).rev().zip(due) {
            // However much others hold, one with nothing in flight gets a message.
            let least = usize::from(flying == 0);
            claim.messages = claim
                .messages
                .min(messages_left.div_ceil(others).max(least));
            claim.bytes = claim.bytes.min(bytes_left.div_ceil(others).max(least));
            messages_left = messages_left.saturating_sub(claim.messages);
            bytes_left = bytes_left.saturating_sub(claim.bytes);
            claims.extend((claim.messages > 0 && claim.bytes > 0).then_some(claim));
        }
        (claims, next)
    }

    /// Takes in a round that has committed, and gives the outcomes that it stored.
    pub(super) fn committed(&mut self, round: &Round, found: &Committed, now: Instant) -> Outcomes {
        self.must_look = found.more_expired;
        if round.expire && !found.more_expired {
            self.next_expiry_check = round.began + EXPIRY_CHECK;
        }
        for id in &found.renewed {
            if let Some(flight) = self.flights.get_mut(id.as_str()) {
                flight.leased = round.began;
            }
        }
        // What could not be renewed has been settled elsewhere.
        let is_lost = |id: &&String| {
            self.flights
                .get(id.as_str())
                .is_some_and(|flight| flight.leased < round.began)
        };
        let lost: Vec<_> = round.renew.iter().filter(is_lost).collect();
        lost.into_iter()
            .chain(&found.answered)
            .chain(&found.dead)
            .for_each(|id| _ = self.land(id));

        self.services.values_mut().for_each(|pace| pace.due = None);
        for (name, wait) in &found.due {
            let was_in_vain =
                !found.has_claimed && round.claims.iter().any(|claim| claim.service == *name);
            let least = if was_in_vain { RECHECK } else { Duration::ZERO };
            self.services.entry(name.clone()).or_default().due = Some(now + least.max(*wait));
        }
        self.services
            .retain(|_, pace| pace.due.is_some() || pace.flying > 0 || pace.is_in_trouble(now));
        if self.flights.is_empty() {
            // An emptied map keeps its room, which adds up over a crowd of peers that are down.
            (self.flights, self.runs) = Default::default();
        }
        std::mem::take(&mut self.outcomes)
    }

    /// Puts in flight one message, or several as the run `id`. The request is to be sent only while
    /// what this returns is alive, and only until the time given.
    pub(super) fn launch(
        &mut self,
        round: &Round,
        id: &str,
        messages: Vec<Leased>,
        timeout: Duration,
        now: Instant,
    ) -> (Weak<str>, Instant) {
        let bytes: usize = messages.iter().map(|message| message.bytes).sum();
        let timeout = timeout + Duration::from_secs((bytes / BYTES_PER_SECOND) as u64);
        if let Some(rate) = &mut self.rate {
            rate.sent(messages.len(), now);
        }
        let mut wanted = Some(Arc::<str>::from(id));
        let token = wanted.as_ref().map(Arc::downgrade).expect("just made");
        let run = (messages.len() > 1).then(|| CompactString::from(id));
        if let Some(run) = &run {
            let members = messages.iter().map(|message| message.id.clone()).collect();
            self.runs.insert(
                run.clone(),
                Run {
                    wanted: wanted.take(),
                    members,
                    last_answer: now,
                },
            );
        }
        for Leased {
            id,
            service,
            attempts,
            bytes,
        } in messages
        {
            self.land(&id);
            self.attempts += 1;
            let flight = Flight {
                _wanted: wanted.take(),
                run: run.clone(),
                service,
                sent: Sent {
                    place: self.attempts,
                    at: now,
                },
                leased: round.began,
                timeout,
                attempts,
                bytes,
            };
            let pace = self.service(&flight);
            pace.flying += 1;
            pace.flying_bytes += bytes;
            self.flights.insert(id, flight);
        }
        (token, now + timeout)
    }
}
