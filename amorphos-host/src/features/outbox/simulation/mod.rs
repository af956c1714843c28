//! Seeded runs of the plain state of pacing, packing, dialling and stored time, through loss,
//! duplication, delay, failing handlers, restarts and clock steps.

mod rows;
mod sender;

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::time::Duration;

use amorphos_core::{Failure, Payload};
use tokio::time::Instant;

use super::message::ServiceName;
use super::reports::Report;
use crate::base::meter::{Meter, Total};
use crate::base::{Error, ErrorKind, clock};
use crate::storage::{StoredTime, Timeline};
use rows::Rows;
use sender::Sender;

const DISTURBANCES: usize = 24;
/// Once the faults have ended, everything arrives within this.
const PATIENCE: Duration = Duration::from_secs(300);

/// A rule to break, to show that the checks can fail.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Broken {
    Nothing,
    RunsStopAtAFailure,
    StoredTimeIgnoresTheWallClock,
    DoubtfulPacketsAreNotSentAgain,
    DuplicatesGetTheStoredAnswer,
}

enum Event {
    Disturbance,
    /// The receiver gets to the first of these ids.
    Handle(VecDeque<String>),
    Answer(String, Option<Failure>),
}

/// What lies between the hosts, and the receiver's work in hand.
struct Wire {
    events: BTreeMap<(Instant, u64), Event>,
    /// The chance of each fault. It is zero once the disturbances are over.
    faults: f64,
}

impl Wire {
    fn is_faulty(&self) -> bool {
        fastrand::f64() < self.faults
    }

    fn schedule(&mut self, event: Event, most_millis: u64, now: Instant) {
        let at = now + Duration::from_millis(fastrand::u64(1..=most_millis));
        self.events.insert((at, fastrand::u64(..)), event);
    }

    /// Has an event happen never, once or twice, and maybe after its timeout.
    fn carry(&mut self, event: impl Fn() -> Event, may_repeat: bool, now: Instant) {
        let copies = usize::from(!self.is_faulty()) + usize::from(may_repeat && self.is_faulty());
        for _ in 0..copies {
            self.schedule(event(), if self.is_faulty() { 15_000 } else { 100 }, now);
        }
    }

    fn transmit(
        &mut self,
        messages: Vec<String>,
        broken: Broken,
        now: Instant,
    ) -> Result<Duration, Error> {
        if self.is_faulty() {
            let kind = [ErrorKind::Unreachable, ErrorKind::Overloaded][fastrand::usize(..2)];
            return Err(Error::new(kind, "not sent"));
        }
        for message in messages {
            let ids = || {
                message
                    .split(' ')
                    .filter(|id| !id.starts_with("run"))
                    .map(Into::into)
            };
            self.carry(
                || Event::Handle(ids().collect()),
                !message.starts_with("notice"),
                now,
            );
        }
        let error = Error::new(ErrorKind::Unreachable, "broke after sending");
        match self.is_faulty() {
            true if broken == Broken::DoubtfulPacketsAreNotSentAgain => Err(error),
            true => Err(error.possibly_delivered()),
            false => Ok(Duration::from_millis(fastrand::u64(..10))),
        }
    }
}

struct World {
    broken: Broken,
    now: Instant,
    wire: Wire,
    rows: Rows,
    timeline: Timeline,
    /// How far the wall clock has been stepped since the time was saved, in milliseconds.
    wall_step: i64,
    sender: Sender,
    sent: Vec<String>,
    answered: HashSet<String>,
    effects: Vec<String>,
}

impl World {
    fn time(&self) -> StoredTime {
        let mut time = self.timeline.read(self.now);
        if self.broken == Broken::StoredTimeIgnoresTheWallClock {
            time.steady += self.wall_step;
        }
        time
    }

    fn disturb(&mut self) {
        match fastrand::u8(..10) {
            0 => {
                let off = [0, 1000, clock::as_millis(4 * clock::DAY)][fastrand::usize(..3)];
                let gap = off + std::mem::take(&mut self.wall_step);
                self.timeline =
                    Timeline::new(self.timeline.read(self.now).resumed(gap, 0), self.now);
                let time = self.time();
                self.sender = Sender::start(&mut self.rows, time, self.now);
            }
            1 => self
                .wire
                .events
                .retain(|_, event| !matches!(event, Event::Handle(_))),
            2 => {
                self.wall_step +=
                    [-3_600_000, clock::as_millis(30 * clock::DAY)][fastrand::usize(..2)]
            }
            3 => self
                .sender
                .notify(format!("notice{}", fastrand::u64(..)), self.now),
            _ => {
                let key = Some(fastrand::u8(..3)).filter(|key| *key > 0);
                for _ in 0..fastrand::usize(1..4) {
                    let id = format!("{}-{:03}", key.unwrap_or(0), self.sent.len());
                    let service = ServiceName {
                        protocol: "p".into(),
                        service: ["a", "b"][fastrand::usize(..2)].into(),
                    };
                    self.rows
                        .insert(id.clone(), key, service.clone(), self.time());
                    self.sender
                        .reports
                        .push(Report::Due(service, Duration::ZERO));
                    self.sent.push(id);
                }
            }
        }
    }

    /// A durable action, or a plain one for a notice.
    fn handle(&mut self, mut ids: VecDeque<String>) {
        let Some(id) = ids.pop_front() else { return };
        if id.starts_with("notice") {
            return self.effects.push(id);
        }
        let is_known =
            self.answered.contains(&id) && self.broken != Broken::DuplicatesGetTheStoredAnswer;
        let code = ["unavailable", "overloaded"][fastrand::usize(..2)];
        let failure = (!is_known && self.wire.is_faulty()).then(|| Failure::new(code, ""));
        if !is_known && failure.is_none() {
            self.answered.insert(id.clone());
            self.effects.push(id.clone());
        }
        self.wire.carry(
            || Event::Answer(id.clone(), failure.clone()),
            true,
            self.now,
        );
        if failure.is_none() || self.broken == Broken::RunsStopAtAFailure {
            self.wire.schedule(Event::Handle(ids), 20, self.now);
        }
    }

    /// Lets the sender do what is due, and says when it next wants to.
    fn act(&mut self) -> Option<Instant> {
        let (time, now, broken, wire) = (self.time(), self.now, self.broken, &mut self.wire);
        let refused = || Error::new(ErrorKind::Unreachable, "down");
        let times = [
            self.sender.pace(&mut self.rows, time, now),
            self.sender.dial(
                || {
                    if wire.is_faulty() {
                        Err(refused())
                    } else {
                        Ok(())
                    }
                },
                now,
            ),
            self.sender
                .pack(|messages| wire.transmit(messages, broken, now), now),
        ];
        times.into_iter().flatten().min()
    }

    fn check(mut self) -> Result<(), String> {
        let mut seen = HashSet::new();
        if let Some(id) = self.effects.iter().find(|id| !seen.insert(*id)) {
            return Err(format!("repeated {id}"));
        }
        if let Some(id) = self.sent.iter().find(|id| !seen.contains(id)) {
            return Err(format!("lost {id}"));
        }
        self.effects.retain(|id| id.starts_with(['1', '2']));
        self.effects.sort_by_key(|id| id.as_bytes()[0]);
        match (self.effects.is_sorted(), self.rows.is_empty()) {
            (false, _) => Err(format!("reordered {:?}", self.effects)),
            (_, false) => Err("stalled".into()),
            _ => Ok(()),
        }
    }
}

fn simulate(seed: u64, broken: Broken) -> Result<(), String> {
    // Back-offs draw their jitter from this thread's generator too.
    fastrand::seed(seed);
    let (now, mut rows) = (Instant::now(), Rows::default());
    let time = StoredTime {
        steady: 1 << 40,
        downtime: 0,
    };
    let mut wire = Wire {
        events: BTreeMap::new(),
        faults: fastrand::f64() * 0.25,
    };
    (0..DISTURBANCES).for_each(|_| wire.schedule(Event::Disturbance, 30_000, now));
    let (sender, timeline) = (
        Sender::start(&mut rows, time, now),
        Timeline::new(time, now),
    );
    let (sent, answered, effects) = Default::default();
    let mut world = World {
        broken,
        now,
        wire,
        rows,
        timeline,
        wall_step: 0,
        sender,
        sent,
        answered,
        effects,
    };
    let (calm, room) = (
        now + Duration::from_secs(40),
        Meter::new("", 1, &Total::new("", 1)),
    );
    while world.now < calm + PATIENCE {
        if world.now >= calm {
            world.wire.faults = 0.0;
        }
        let wake = world.act();
        let event = world.wire.events.first_entry();
        let Some(((at, _), event)) = event
            .filter(|event| wake.is_none_or(|wake| event.key().0 < wake))
            .map(|event| event.remove_entry())
        else {
            let Some(wake) = wake else { break };
            world.now = wake;
            continue;
        };
        world.now = at;

        match event {
            Event::Disturbance => world.disturb(),
            Event::Handle(ids) => world.handle(ids),
            Event::Answer(id, failure) => {
                let answer = failure.map_or_else(Payload::default, |failure| failure.to_payload());
                world.sender.last_heard = Some(at);
                world.sender.reports.push(Report::Answered(
                    id.into(),
                    answer,
                    room.take(0).expect("nothing fits"),
                ));
            }
        }
    }
    world.check()
}

#[test]
fn nothing_is_lost_repeated_or_reordered_over_a_thousand_seeds() {
    for seed in 0..1000 {
        assert_eq!(simulate(seed, Broken::Nothing), Ok(()), "seed {seed}");
    }
}

#[test]
fn each_broken_rule_is_found() {
    for (broken, found) in [
        (Broken::RunsStopAtAFailure, "reordered"),
        (Broken::StoredTimeIgnoresTheWallClock, "lost"),
        (Broken::DoubtfulPacketsAreNotSentAgain, "repeated notice"),
        (Broken::DuplicatesGetTheStoredAnswer, "repeated"),
    ] {
        let is_found = |seed| simulate(seed, broken).is_err_and(|fault| fault.starts_with(found));
        assert!((0..300).any(is_found), "{broken:?}");
    }
}
