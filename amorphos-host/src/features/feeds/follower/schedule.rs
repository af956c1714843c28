//! Which topic of one feed is read next. It is given the time.
//!
//! A topic is read only when it may have more, by one turn at a time, and a page at a time, so that a
//! long history or a failing handler holds up no other topic.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use crate::base::Backoff;
use crate::features::feeds::wire::{Cursor, EVENTS_PER_READ};

const TURNS_AT_ONCE: usize = 16;
const RETRY: Backoff = Backoff {
    first: Duration::from_millis(250),
    longest: Duration::from_secs(60),
};

/// What a turn is to do.
#[derive(Debug)]
pub(super) struct Turn {
    pub(super) id: i64,
    pub(super) topic: String,
    /// How many events to ask for.
    pub(super) limit: u64,
    /// How many turns in a row the handler has failed in.
    pub(super) failures: u32,
}

#[derive(Debug)]
pub(super) enum Outcome {
    CaughtUp(Cursor),
    More,
    /// The publisher gave no page.
    Unread,
    /// The handler or our own database failed, perhaps after it had handled some events.
    Failed {
        has_moved: bool,
    },
    Stopped,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Idle,
    Queued,
    /// `again` if there was news meanwhile.
    Running {
        again: bool,
    },
    /// News ends the wait if it was the publisher that failed.
    Waiting {
        until: Instant,
        on_publisher: bool,
    },
    Stopped,
}

struct Topic {
    id: i64,
    state: State,
    /// Where it stands, if it needs no turn while that is the head.
    at: Option<Cursor>,
    limit: u64,
    failures: u32,
    unread: u32,
}

#[derive(Default)]
pub(super) struct Schedule {
    topics: HashMap<String, Topic>,
    queue: VecDeque<String>,
    waiting: BTreeSet<(Instant, String)>,
    running: usize,
    /// The whole feed cannot be read.
    pub(super) is_paused: bool,
}

impl Schedule {
    pub(super) fn is_empty(&self) -> bool {
        self.topics.is_empty() && self.running == 0
    }

    /// A new topic waits for news of its head. One that the application has changed is read at once.
    pub(super) fn set(&mut self, name: &str, id: i64, at: Option<Cursor>) {
        if let Some(topic) = self.topics.get_mut(name) {
            (topic.id, topic.at, topic.failures) = (id, None, 0);
            return self.wake(name);
        }
        let topic = Topic {
            id,
            state: State::Idle,
            at,
            limit: EVENTS_PER_READ,
            failures: 0,
            unread: 0,
        };
        self.topics.insert(name.to_owned(), topic);
    }

    /// One that is running stays until its turn has found its row gone.
    pub(super) fn remove(&mut self, name: &str) {
        match self.topics.get_mut(name) {
            Some(topic) if matches!(topic.state, State::Running { .. }) => topic.id = 0,
            _ => _ = self.topics.remove(name),
        }
    }

    fn wake(&mut self, name: &str) {
        let Some(topic) = self.topics.get_mut(name) else {
            return;
        };
        match topic.state {
            State::Queued => {}
            State::Running { .. } => topic.state = State::Running { again: true },
            _ => {
                topic.state = State::Queued;
                self.queue.push_back(name.to_owned());
            }
        }
    }

    /// Takes word that a topic may have more. Gives its id unless it stands at `head` already.
    pub(super) fn news(&mut self, name: &str, head: Option<&Cursor>) -> Option<i64> {
        let topic = self.topics.get(name)?;
        let id = topic.id;
        match topic.state {
            State::Idle if head.is_some() && head == topic.at.as_ref() => return None,
            State::Stopped
            | State::Waiting {
                on_publisher: false,
                ..
            } => {}
            _ => self.wake(name),
        }
        Some(id)
    }

    /// Whether news of the topic leads to no read.
    pub(super) fn is_held_up(&self, name: &str) -> bool {
        let state = self.topics.get(name).map(|topic| topic.state);
        matches!(
            state,
            Some(
                State::Stopped
                    | State::Waiting {
                        on_publisher: false,
                        ..
                    }
            )
        )
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.waiting.first().map(|(until, _)| *until)
    }

    pub(super) fn next(&mut self, now: Instant) -> Option<Turn> {
        while self.deadline().is_some_and(|until| until <= now)
            && let Some((ended, name)) = self.waiting.pop_first()
        {
            let state = self.topics.get(&name).map(|topic| topic.state);
            if matches!(state, Some(State::Waiting { until, .. }) if until == ended) {
                self.wake(&name);
            }
        }
        while !self.is_paused && self.running < TURNS_AT_ONCE {
            let name = self.queue.pop_front()?;
            let topic = self.topics.get_mut(&name);
            if let Some(topic) = topic.filter(|topic| topic.state == State::Queued) {
                (topic.state, topic.at) = (State::Running { again: false }, None);
                self.running += 1;
                return Some(Turn {
                    id: topic.id,
                    topic: name,
                    limit: topic.limit,
                    failures: topic.failures,
                });
            }
        }
        None
    }

    pub(super) fn ended(&mut self, name: &str, outcome: Outcome, now: Instant) {
        self.running -= 1;
        let Some(topic) = self.topics.get_mut(name).filter(|topic| topic.id != 0) else {
            self.topics.remove(name);
            return;
        };
        let again = topic.state == State::Running { again: true };
        let (failures, unread) = (std::mem::take(&mut topic.failures), topic.unread);
        // A slow link, or a proxy that takes only small packets, may be why a read failed.
        (topic.unread, topic.limit) = match outcome {
            Outcome::Unread => (unread.saturating_add(1), topic.limit.div_ceil(8)),
            _ => (0, EVENTS_PER_READ.min(topic.limit * 2)),
        };
        let mut wait = |failures, on_publisher| {
            let until = now + RETRY.after(failures);
            self.waiting.insert((until, name.to_owned()));
            State::Waiting {
                until,
                on_publisher,
            }
        };
        topic.state = match outcome {
            Outcome::Unread => {
                topic.failures = failures;
                wait(topic.unread, true)
            }
            Outcome::Failed { has_moved } => {
                topic.failures = if has_moved {
                    1
                } else {
                    failures.saturating_add(1)
                };
                wait(topic.failures, false)
            }
            Outcome::Stopped if !again => State::Stopped,
            Outcome::CaughtUp(at) if !again => {
                topic.at = Some(at);
                State::Idle
            }
            _ => {
                self.queue.push_back(name.to_owned());
                State::Queued
            }
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn following(names: &[&str]) -> Schedule {
        let mut schedule = Schedule::default();
        for (id, name) in (1..).zip(names) {
            schedule.set(name, id, Some(Cursor::default()));
        }
        schedule
    }

    fn next(schedule: &mut Schedule, now: Instant) -> Option<String> {
        schedule.next(now).map(|turn| turn.topic)
    }

    #[test]
    fn a_topic_at_its_head_takes_no_turn_and_no_timer() {
        let mut schedule = following(&["a"]);
        assert_eq!(schedule.news("a", Some(&Cursor::default())), None);
        assert!(schedule.next(Instant::now()).is_none() && schedule.deadline().is_none());
    }

    #[test]
    fn news_during_a_turn_brings_another_and_never_two_at_once() {
        let (mut schedule, now) = (following(&["a"]), Instant::now());
        schedule.news("a", None);
        assert!(schedule.next(now).is_some());
        schedule.news("a", None);
        schedule.remove("a");
        schedule.set("a", 2, None);
        assert!(schedule.next(now).is_none());
        schedule.ended("a", Outcome::CaughtUp(Cursor::default()), now);
        assert_eq!(schedule.next(now).unwrap().id, 2);
        schedule.remove("a");
        schedule.ended("a", Outcome::More, now);
        assert!(schedule.next(now).is_none() && schedule.is_empty());
    }

    #[test]
    fn a_long_history_takes_turns_with_the_rest() {
        let names = Vec::from_iter((0..=TURNS_AT_ONCE).map(|name| name.to_string()));
        let names = Vec::from_iter(names.iter().map(String::as_str));
        let (mut schedule, now) = (following(&names), Instant::now());
        names.iter().for_each(|name| _ = schedule.news(name, None));
        assert_eq!(
            std::iter::from_fn(|| schedule.next(now)).count(),
            TURNS_AT_ONCE
        );
        schedule.ended("0", Outcome::More, now);
        assert_eq!(next(&mut schedule, now).unwrap(), names[TURNS_AT_ONCE]);
    }

    #[test]
    fn news_does_not_hurry_a_failing_handler_or_start_a_stopped_topic() {
        let (mut schedule, now) = (following(&["failing", "stopped", "unread"]), Instant::now());
        for (name, outcome) in [
            ("failing", Outcome::Failed { has_moved: false }),
            ("stopped", Outcome::Stopped),
            ("unread", Outcome::Unread),
        ] {
            schedule.news(name, None);
            schedule.next(now).unwrap();
            schedule.ended(name, outcome, now);
            assert!(schedule.news(name, None).is_some());
        }
        let turn = schedule.next(now).unwrap();
        assert_eq!((turn.topic.as_str(), turn.limit), ("unread", 125));
        assert!(schedule.next(now).is_none());
        let later = now + Duration::from_secs(1);
        assert_eq!(schedule.next(later).unwrap().failures, 1);
        assert!(schedule.next(later).is_none());
        schedule.set("stopped", 2, None);
        assert_eq!(next(&mut schedule, later).unwrap(), "stopped");
    }
}
