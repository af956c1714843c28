//! The rules of pacing, on simulated time.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use super::{
    Action, Ending, Key, LARGEST_WINDOW, MOST_WAITING_WHILE_DOWN, Pace, WINDOW_IN_SILENCE,
};

/// The simulation gives each peer this many keys, from peer 0 upwards.
const KEYS: Key = 10_000;
const SECOND: Duration = Duration::from_secs(1);
const FAILED: Ending = Ending::Failed(None);

fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A `Pace` and a program. A request that is refused or fails comes again after a second.
struct Simulation {
    pace: Pace,
    start: Instant,
    now: Instant,
    /// Arrivals, and the ends of posts.
    events: BTreeMap<(Instant, Key), Option<Ending>>,
    actions: Vec<(Duration, Key, Action)>,
    done: BTreeSet<Key>,
    most_open: usize,
}

impl Simulation {
    fn new(timeout: Duration) -> Self {
        let start = Instant::now();
        Self {
            pace: Pace::new(timeout, 300 * SECOND),
            start,
            now: start,
            events: BTreeMap::new(),
            actions: Vec::new(),
            done: BTreeSet::new(),
            most_open: 0,
        }
    }

    fn send(&mut self, keys: Range<Key>) {
        self.events.extend(keys.map(|key| ((self.now, key), None)));
    }

    /// `program` gets a post's key and time, and says when and how it ends.
    fn run(&mut self, time: Duration, mut program: impl FnMut(Key, Instant) -> (Instant, Ending)) {
        let end = self.now + time;
        while self.now < end {
            let now = self.now;
            while let Some(event) = self.events.first_entry().filter(|at| at.key().0 <= now) {
                let ((_, key), ending) = event.remove_entry();
                match ending {
                    None => self.pace.arrived(key, key / KEYS, now),
                    Some(ending) => self.pace.ended(key, ending, now),
                }
                match ending {
                    Some(Ending::Done) => assert!(self.done.insert(key), "{key} ran twice"),
                    Some(_) => _ = self.events.insert((now + SECOND, key), None),
                    None => {}
                }
            }
            for (key, action) in self.pace.poll(now) {
                self.actions.push((now - self.start, key, action));
                let (at, event) = match action {
                    Action::Post => Some(program(key, now)).unzip(),
                    Action::ReportLate | Action::Abandon => (None, None),
                    _ => (Some(now + SECOND), None),
                };
                self.events.extend(at.map(|at| ((at, key), event)));
            }
            self.most_open = self.most_open.max(self.pace.posts.len());
            let deadline = self.pace.deadline(now);
            assert!(deadline.is_none_or(|at| at > now), "it would spin");
            let event = self.events.keys().next().map(|(at, _)| *at);
            self.now = deadline.into_iter().chain(event).fold(end, Instant::min);
        }
    }

    fn waiting(&self) -> usize {
        self.pace.lines.values().map(|it| it.waiting.len()).sum()
    }

    fn actions_of(&self, peer: Key) -> Vec<(Duration, Action)> {
        let own = self.actions.iter().filter(|(_, key, _)| key / KEYS == peer);
        own.map(|(at, _, action)| (*at, *action)).collect()
    }

    fn times(&self, wanted: Action) -> Vec<Duration> {
        let found = self.actions.iter().filter(|(.., action)| *action == wanted);
        found.map(|(at, ..)| *at).collect()
    }
}

fn one_at_a_time(each: Duration) -> impl FnMut(Key, Instant) -> (Instant, Ending) {
    let mut free = None;
    move |_, now| {
        let ends = free.map_or(now, |free| now.max(free)) + each;
        free = Some(ends);
        (ends, Ending::Done)
    }
}

fn all_at_once(each: Duration, ending: Ending) -> impl FnMut(Key, Instant) -> (Instant, Ending) {
    move |_, now| (now + each, ending)
}

#[test]
fn a_program_that_takes_one_at_a_time_is_kept_busy_and_within_its_timeout() {
    for each in [5, 50, 500].map(millis) {
        let mut simulation = Simulation::new(2 * SECOND);
        simulation.send(0..300);
        simulation.run(each * 300 + 2 * SECOND, one_at_a_time(each));
        assert_eq!(simulation.done.len(), 300);
        assert_eq!(simulation.times(Action::Post).len(), 300);
        // Only one that is silent at first gets more than a short listen queue holds.
        let late = simulation.times(Action::ReportLate);
        match each < millis(250) {
            true => assert!(late.is_empty() && simulation.most_open <= 6, "{each:?}"),
            false => assert!(late.len() < 16, "{late:?}"),
        }
    }
}

#[test]
fn a_post_is_not_abandoned_while_the_program_works_towards_it() {
    let mut simulation = Simulation::new(2 * SECOND);
    simulation.send(0..60);
    simulation.run(1300 * SECOND, one_at_a_time(20 * SECOND));
    assert_eq!(simulation.done.len(), 60);
    assert!(simulation.times(Action::Abandon).is_empty());
}

#[test]
fn a_slow_program_that_takes_many_at_once_gets_many_but_not_all() {
    let mut simulation = Simulation::new(2 * SECOND);
    simulation.send(0..3000);
    simulation.run(15 * SECOND, all_at_once(millis(1500), Ending::Done));
    assert_eq!(simulation.done.len(), 3000 - simulation.pace.posts.len());
    assert_eq!(simulation.most_open, LARGEST_WINDOW);
}

#[test]
fn uneven_times_are_not_taken_for_a_queue() {
    for (least, spread) in [(1, 200), (20, 200), (100, 5000), (1000, 2000)] {
        let mut simulation = Simulation::new(30 * SECOND);
        simulation.send(0..1000);
        let time =
            |key: Key| millis(least + (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 33) % spread);
        simulation.run(millis(12 * (least + spread)), |key, now| {
            (now + time(key), Ending::Done)
        });
        assert_eq!(simulation.done.len(), 1000, "{least} {spread}");
    }
}

#[test]
fn slow_requests_after_a_quick_one_do_not_wait_for_each_other() {
    let mut simulation = Simulation::new(30 * SECOND);
    simulation.send(0..1);
    simulation.run(SECOND, all_at_once(millis(1), Ending::Done));
    simulation.send(1..31);
    simulation.run(SECOND, all_at_once(20 * SECOND, Ending::Done));
    assert_eq!(simulation.times(Action::Post).len(), 31);
}

#[test]
fn a_failing_program_is_only_probed_and_gets_everything_once_it_is_back() {
    let mut simulation = Simulation::new(30 * SECOND);
    simulation.send(0..2000);
    simulation.run(30 * SECOND, all_at_once(millis(1), FAILED));
    let posts = simulation.times(Action::Post);
    let probes = posts.iter().filter(|at| **at >= 10 * SECOND).count();
    assert!((9..=10).contains(&probes), "{probes}");
    assert!(posts.len() < WINDOW_IN_SILENCE + 20, "{}", posts.len());
    assert!(simulation.waiting() <= MOST_WAITING_WHILE_DOWN);
    assert!(simulation.times(Action::RefuseAsBusy).is_empty());

    simulation.run(4 * SECOND, all_at_once(millis(1), Ending::Done));
    assert_eq!(simulation.done.len(), 2000);
}

#[test]
fn retry_after_lengthens_the_pause() {
    for (asked, expected) in [(10, 10), (60, 60_u64)] {
        let mut simulation = Simulation::new(SECOND);
        simulation.send(0..20);
        let ending = Ending::Failed(Some(asked * SECOND));
        simulation.run(70 * SECOND, all_at_once(millis(1), ending));
        let posts = simulation.times(Action::Post);
        let probe = posts.iter().find(|at| **at > SECOND);
        assert_eq!(probe.map(Duration::as_secs), Some(expected));
    }
}

#[test]
fn requests_that_always_fail_do_not_keep_others_out() {
    let program = |key, now| {
        (
            now + millis(1),
            if key < 20 { FAILED } else { Ending::Done },
        )
    };
    let mut simulation = Simulation::new(30 * SECOND);
    simulation.send(0..20);
    simulation.run(millis(10_500), program);
    simulation.send(20..21);
    simulation.run(20 * SECOND, program);
    simulation.send(21..22);
    simulation.run(3 * SECOND, program);
    assert_eq!(simulation.done, [20, 21].into());
    let mut others = simulation.actions.iter().filter(|(_, key, _)| *key >= 20);
    assert!(others.all(|(.., action)| *action == Action::Post));
}

#[test]
fn requests_that_hang_do_not_keep_others_out_and_are_abandoned_in_the_end() {
    let hung = WINDOW_IN_SILENCE as Key;
    let program = |key, now| {
        (
            now + if key < hung { 999 * SECOND } else { millis(1) },
            Ending::Done,
        )
    };
    let mut simulation = Simulation::new(2 * SECOND);
    simulation.send(0..hung + 50);
    simulation.run(4 * SECOND, program);
    assert_eq!(simulation.done.len(), 50);
    simulation.run(300 * SECOND, program);
    let abandoned = simulation.times(Action::Abandon);
    assert!(abandoned.len() == WINDOW_IN_SILENCE && abandoned[0] == 300 * SECOND);
}

#[test]
fn a_silent_program_gets_few_more_posts_and_few_wait_for_it() {
    let mut simulation = Simulation::new(2 * SECOND);
    simulation.send(0..1000);
    simulation.run(60 * SECOND, all_at_once(999 * SECOND, Ending::Done));
    assert_eq!(simulation.times(Action::Post).len(), WINDOW_IN_SILENCE + 4);
    assert!(simulation.waiting() <= MOST_WAITING_WHILE_DOWN);
    assert!(simulation.times(Action::RefuseAsBusy).is_empty());
}

#[test]
fn a_duplicate_of_a_late_request_waits_afresh() {
    let (mut pace, start) = (Pace::new(SECOND, 300 * SECOND), Instant::now());
    pace.arrived(7, 0, start);
    assert_eq!(pace.poll(start), [(7, Action::Post)]);
    assert_eq!(pace.poll(start + SECOND), [(7, Action::ReportLate)]);
    pace.repeated(7, start + 2 * SECOND);
    assert_eq!(pace.poll(start + 6 * SECOND), []);
    assert_eq!(pace.poll(start + 7 * SECOND), [(7, Action::ReportLate)]);
}

/// Peer 0's posts end with `ending` after `time`, and all others are done at once.
fn bad_for_peer_0(time: Duration, ending: Ending) -> impl Fn(Key, Instant) -> (Instant, Ending) {
    move |key, now| match key < KEYS {
        true => (now + time, ending),
        false => (now + millis(1), Ending::Done),
    }
}

#[test]
fn one_peers_failures_or_hanging_requests_hold_up_no_other_peer() {
    for (time, ending) in [
        (millis(1), FAILED),
        (millis(1), Ending::Failed(Some(60 * SECOND))),
        (20 * SECOND, FAILED),
        (999 * SECOND, Ending::Done),
    ] {
        let program = bad_for_peer_0(time, ending);
        let mut simulation = Simulation::new(30 * SECOND);
        simulation.send(0..1000);
        for key in KEYS..KEYS + 12 {
            simulation.run(7 * SECOND, &program);
            simulation.send(key..key + 1);
            simulation.run(millis(300), &program);
            assert!(simulation.done.contains(&key), "{time:?} {key}");
        }
        let posts = simulation.times(Action::Post).len();
        // Posts that hang make room for another window of them after each `timeout`.
        assert!(posts < 5 * WINDOW_IN_SILENCE, "{time:?} {posts}");
    }
}

#[test]
fn one_peers_hanging_posts_never_take_every_place() {
    let program = bad_for_peer_0(999 * SECOND, Ending::Done);
    let mut simulation = Simulation::new(SECOND);
    simulation.send(0..2000);
    for key in KEYS..KEYS + 100 {
        simulation.send(key..key + 1);
        simulation.run(SECOND, &program);
        assert!(simulation.done.contains(&key), "{key}");
    }
    assert_eq!(simulation.pace.lines[&0].open, super::MOST_POSTS_OF_A_PEER);
}

#[test]
fn peers_that_fail_together_delay_a_third_by_one_pause_and_get_it_no_refusal() {
    let program = |key, now| {
        let ending = if key < 2 * KEYS { FAILED } else { Ending::Done };
        (now + millis(500), ending)
    };
    for start in (10_000..13_000).step_by(100) {
        let mut simulation = Simulation::new(30 * SECOND);
        simulation.send(0..100);
        simulation.send(KEYS..KEYS + 100);
        simulation.run(millis(start), program);
        simulation.send(2 * KEYS..2 * KEYS + 1);
        simulation.run(3 * SECOND, program);
        assert!(matches!(simulation.actions_of(2)[..], [(_, Action::Post)]));
    }
}

#[test]
fn a_program_that_fails_for_all_is_probed_once_for_all_and_they_share_the_places() {
    let mut simulation = Simulation::new(30 * SECOND);
    for peer in 0..16 {
        simulation.send(peer * KEYS..peer * KEYS + 100);
    }
    simulation.run(millis(29_500), all_at_once(millis(1), FAILED));
    let posts = simulation.times(Action::Post);
    let probes = posts.iter().filter(|at| **at >= 10 * SECOND).count();
    assert!((9..=10).contains(&probes), "{probes}");
    let waiting = simulation.pace.lines.values().map(|it| it.waiting.len());
    assert_eq!(waiting.max(), Some(MOST_WAITING_WHILE_DOWN / 16));

    simulation.run(6 * SECOND, all_at_once(millis(1), Ending::Done));
    assert_eq!(simulation.done.len(), 1600);
    simulation.run(61 * SECOND, all_at_once(millis(1), Ending::Done));
    simulation.pace.poll(simulation.now);
    assert!(simulation.pace.lines.is_empty());
}

#[test]
fn a_peer_does_not_wait_behind_the_backlogs_of_others() {
    let mut simulation = Simulation::new(30 * SECOND);
    let mut program = one_at_a_time(millis(20));
    for peer in 0..8 {
        simulation.send(peer * KEYS..peer * KEYS + 100);
    }
    simulation.run(SECOND, &mut program);
    simulation.send(8 * KEYS..8 * KEYS + 1);
    simulation.run(millis(400), &mut program);
    assert!(simulation.done.contains(&(8 * KEYS)));
    assert!(simulation.most_open <= 6);
}

#[test]
fn a_single_retry_after_holds_its_peer_though_another_post_succeeds() {
    let mut simulation = Simulation::new(30 * SECOND);
    simulation.send(0..2);
    simulation.run(21 * SECOND, |key, now| match key {
        0 => (now + millis(1), Ending::Failed(Some(20 * SECOND))),
        _ => (now + millis(2), Ending::Done),
    });
    assert_eq!(simulation.times(Action::Post), [0, 0, 20_001].map(millis));
}
