//! When each request goes to a program. This is plain state: events and `now` go in, and actions
//! and the next deadline come out. One run of a `command` counts as a post.
//!
//! A request that the program may be working on is never posted beside itself, and is given up only
//! after long silence. One that is refused has not been posted.
//!
//! Each peer has a line of its own, and the lines take turns. One peer's failures pause that peer
//! alone: it takes the failures of several to show that the program is down for all.

mod breaker;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::{Duration, Instant};

use breaker::{Breaker, FAILURES_BEFORE_PAUSE};

/// How many posts may be open at once: at the start, at the least and at the most.
const FIRST_WINDOW: usize = 4;
const SMALLEST_WINDOW: usize = 2;
const LARGEST_WINDOW: usize = 512;
/// What silence alone widens the window to, in steps this far apart at least. Slow requests then
/// leave room for others.
const WINDOW_IN_SILENCE: usize = 32;
const SHORTEST_SILENCE: Duration = Duration::from_millis(250);
/// How many may be open in all, counting those that hang while later ones are answered.
const MOST_POSTS: usize = 2 * LARGEST_WINDOW;
const MOST_POSTS_OF_A_PEER: usize = MOST_POSTS * 3 / 4;
const SHORTEST_WAIT: Duration = Duration::from_secs(5);
/// How many requests may wait for a program that is down, shared among their senders. More would
/// fill a sender's window.
const MOST_WAITING_WHILE_DOWN: usize = 64;
const MOST_SUSPECTS: usize = 4096;
/// How long a peer's failures are remembered while it sends nothing. No `Retry-After` is longer.
const FAILURES_KEPT_FOR: Duration = Duration::from_secs(60);

/// Stands for a request, and is the same for its duplicates.
pub(crate) type Key = u64;
/// Stands for the host that sent a request.
pub(crate) type Peer = u64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Action {
    Post,
    /// It was not posted, since the program has too much to do.
    RefuseAsBusy,
    /// It was not posted, since the program fails or is silent.
    RefuseAsDown,
    /// Whoever waits for it now has waited long enough. The post stays open.
    ReportLate,
    /// Close the post.
    Abandon,
}

#[derive(Clone, Copy)]
pub(crate) enum Ending {
    /// With an answer or a final failure.
    Done,
    /// With a failure that is worth a retry, and the program's `Retry-After`.
    Failed(Option<Duration>),
    /// It was not posted after all, so it says nothing about the program.
    Skipped,
}

struct Post {
    key: Key,
    peer: Peer,
    sent: Instant,
    /// How many others were open. With none, its time is the program's own and not that of a queue.
    ahead: usize,
    /// Whether a later one has been answered, so that the program is not stuck behind this one.
    overtaken: bool,
    late_at: Option<Instant>,
    abandon_at: Instant,
}

/// One peer's requests.
#[derive(Default)]
struct Line {
    /// Each with the time when it is refused, oldest first.
    waiting: VecDeque<(Key, Instant)>,
    /// How many of the posts are its own.
    open: usize,
    /// When it last had a turn, or began to wait for its first.
    served: Option<Instant>,
    breaker: Breaker,
    /// When the program's `Retry-After` ends.
    asked_until: Option<Instant>,
    last_failure: Option<Instant>,
}

impl Line {
    /// When its next post may go, if it is paused.
    fn held_until(&self, now: Instant) -> Option<Instant> {
        let asked = self.asked_until.filter(|until| *until > now);
        self.breaker.next_probe().max(asked)
    }
}

/// Why a request is a poor probe. The later is the poorer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Suspect {
    /// It was refused when a probe failed.
    Refused,
    /// It has failed. When it fails again, that says nothing new about the program.
    Failed,
}

pub(crate) struct Pace {
    timeout: Duration,
    abandon_after: Duration,
    window: usize,
    most_posts: usize,
    lines: BTreeMap<Peer, Line>,
    /// Oldest first.
    posts: Vec<Post>,
    /// How long the program takes when it has no queue.
    quickest: Option<Duration>,
    /// When silence last widened the window.
    widened: Option<Instant>,
    last_done: Option<Instant>,
    /// When the post that was done last had been sent.
    last_done_sent: Option<Instant>,
    suspects: HashMap<Key, Suspect>,
    /// Pauses all peers.
    breaker: Breaker,
    actions: Vec<(Key, Action)>,
}

impl Pace {
    pub(crate) fn new(timeout: Duration, abandon_after: Duration) -> Self {
        Self {
            timeout,
            abandon_after: abandon_after.max(timeout),
            window: FIRST_WINDOW,
            most_posts: MOST_POSTS,
            lines: BTreeMap::new(),
            posts: Vec::new(),
            quickest: None,
            widened: None,
            last_done: None,
            last_done_sent: None,
            suspects: HashMap::new(),
            breaker: Breaker::default(),
            actions: Vec::new(),
        }
    }

    /// Never has more than `most_posts` open, whatever the window.
    pub(crate) fn at_most(self, most_posts: usize) -> Self {
        Self { most_posts, ..self }
    }

    /// Begins again as `fresh`, for another program, with the requests that are waiting or posted.
    pub(crate) fn start_over(&mut self, fresh: Self) {
        let old = std::mem::replace(self, fresh);
        (self.lines, self.posts, self.actions) = (old.lines, old.posts, old.actions);
    }

    fn longest_wait(&self) -> Duration {
        self.timeout.max(SHORTEST_WAIT)
    }

    /// A request has come that is neither waiting nor posted.
    pub(crate) fn arrived(&mut self, key: Key, peer: Peer, now: Instant) {
        let refused_at = now + self.longest_wait();
        let line = self.lines.entry(peer).or_default();
        line.waiting.push_back((key, refused_at));
        line.served.get_or_insert(now);
    }

    /// A duplicate has come of a request that is waiting or posted.
    pub(crate) fn repeated(&mut self, key: Key, now: Instant) {
        let late_at = now + self.longest_wait();
        if let Some(post) = self.posts.iter_mut().find(|post| post.key == key) {
            post.late_at.get_or_insert(late_at);
        }
    }

    pub(crate) fn ended(&mut self, key: Key, ending: Ending, now: Instant) {
        let Some(index) = self.posts.iter().position(|post| post.key == key) else {
            return;
        };
        let post = self.posts.remove(index);
        match ending {
            Ending::Failed(retry_after) => return self.record_failure(&post, retry_after, now),
            Ending::Skipped => return self.lines.entry(post.peer).or_default().open -= 1,
            Ending::Done => {}
        }
        let (earlier, later) = self.posts.split_at_mut(index);
        earlier.iter_mut().for_each(|post| post.overtaken = true);
        // The program may come to these only now.
        for post in later {
            post.abandon_at = now + self.abandon_after;
        }
        self.adapt(&post, now);
        self.last_done_sent = Some(post.sent);
        self.last_done = Some(now);
        self.suspects.remove(&key);
        let line = self.lines.entry(post.peer).or_default();
        line.open -= 1;
        (line.breaker, self.breaker) = Default::default();
    }

    /// How many requests wait for nothing but room in the window.
    fn wanting_room(&self, now: Instant) -> usize {
        let lines = self.lines.values();
        let free = lines.filter(|line| line.held_until(now).is_none());
        free.map(|line| line.waiting.len()).sum()
    }

    /// Moves the window by one for a post that is done.
    fn adapt(&mut self, post: &Post, now: Instant) {
        let took = now - post.sent;
        let known = self.quickest.filter(|_| post.ahead > 0);
        let quickest = *self
            .quickest
            .insert(known.map_or(took, |known| known.min(took)));
        // The window doubles in a round trip, so the time may double before that shows.
        let (target, is_unhindered) = (self.timeout / 4, took <= quickest * 3 / 2);
        let if_last_in_line = took * self.window as u32 / (post.ahead as u32 + 1);
        // Answers in order, one request's time apart, come from a program that takes one at a time.
        // More posts would only fill its listen queue, which may hold as few as five.
        let stood_in_line = self.last_done_sent <= Some(post.sent)
            && self
                .last_done
                .is_some_and(|last| (quickest / 2..quickest * 4).contains(&(now - last)));
        if !is_unhindered && (took > target || stood_in_line && self.window > FIRST_WINDOW) {
            self.narrow();
        } else if self.wanting_room(now) > 0
            && (is_unhindered || !stood_in_line && if_last_in_line <= target)
        {
            self.window = LARGEST_WINDOW.min(self.most_posts).min(self.window + 1);
        }
    }

    /// How long the program must say nothing before that counts as silence.
    fn silence(&self) -> Duration {
        SHORTEST_SILENCE.max(self.quickest.unwrap_or_default() * 4)
    }

    /// When the window doubles, if nothing is answered until then.
    fn silence_ends(&self, now: Instant) -> Option<Instant> {
        let since = self
            .last_done
            .max(self.widened)
            .max(Some(self.posts.last()?.sent))?;
        let is_wanted = self.breaker.next_probe().is_none()
            && self.wanting_room(now) > self.window.saturating_sub(self.posts.len());
        (is_wanted && self.window < self.window_in_silence()).then(|| since + self.silence())
    }

    fn window_in_silence(&self) -> usize {
        WINDOW_IN_SILENCE.min(self.most_posts)
    }

    fn narrow(&mut self) {
        self.window = SMALLEST_WINDOW.max(self.window - 1);
    }

    fn record_failure(&mut self, post: &Post, retry_after: Option<Duration>, now: Instant) {
        if self.suspects.len() >= MOST_SUSPECTS {
            self.suspects.clear();
        }
        let is_new = self.suspects.insert(post.key, Suspect::Failed) != Some(Suspect::Failed);
        let line = self.lines.entry(post.peer).or_default();
        line.open -= 1;
        line.last_failure = Some(now);
        line.asked_until = line.asked_until.max(retry_after.map(|asked| now + asked));
        let earlier_failures = line.breaker.failures_in_a_row;
        let probed_peer = line.breaker.failed(post.sent, is_new, now);
        // One peer can bring only half of the failures that pause all.
        let counts = is_new && earlier_failures < FAILURES_BEFORE_PAUSE / 2;
        let probed_all = self.breaker.failed(post.sent, counts, now);
        if counts {
            self.narrow();
        }
        // A probe from a peer that was failing already says nothing to a peer that was not.
        let speaks_for_all = is_new && earlier_failures == 0;
        for (peer, line) in &mut self.lines {
            let is_failing = line.breaker.failures_in_a_row > 0;
            if probed_peer && *peer == post.peer || probed_all && (is_failing || speaks_for_all) {
                for (key, _) in line.waiting.drain(..) {
                    self.suspects.entry(key).or_insert(Suspect::Refused);
                    self.actions.push((key, Action::RefuseAsDown));
                }
            }
        }
    }

    /// The posts that take up the window.
    fn counted(&self, now: Instant) -> impl Iterator<Item = &Post> {
        let hangs = move |post: &Post| post.overtaken && post.sent + self.timeout <= now;
        self.posts.iter().filter(move |post| !hangs(post))
    }

    /// The lines that wait, each with the time when its next post may go, unless something ends before.
    fn turns(&self, now: Instant) -> impl Iterator<Item = (Instant, Peer, &Line)> {
        let excess = self.counted(now).count().checked_sub(self.window);
        let (mut room, mut first_room) = (now, now);
        if let (Some(excess), Some(newest)) = (excess, self.posts.last()) {
            // Only one more post can show whether the program hangs, or just these requests.
            let last_sign = newest.sent.max(self.last_done.unwrap_or(newest.sent));
            room = last_sign + self.timeout * (1 << excess.min(4));
            // A peer that has no post open need not wait that long behind the slow posts of others.
            first_room = match excess < WINDOW_IN_SILENCE {
                true => room.min(newest.sent + self.silence()),
                false => room,
            };
        }
        let has_place = self.posts.len() < self.most_posts;
        let waiting = self.lines.iter().filter(move |(_, line)| {
            has_place && line.open < MOST_POSTS_OF_A_PEER && !line.waiting.is_empty()
        });
        waiting.map(move |(peer, line)| {
            let room = if line.open == 0 { first_room } else { room };
            let pause = self.breaker.next_probe().max(line.held_until(now));
            (room.max(pause.unwrap_or(now)), *peer, line)
        })
    }

    /// Takes the request that is to be posted now, if there is one.
    fn take_next(&mut self, now: Instant) -> Option<(Key, Peer)> {
        let is_paused = self.breaker.next_probe().is_some();
        let due = self.turns(now).filter(|(at, ..)| *at <= now);
        // The best probe is a newcomer, since the fault may lie with the peers or requests that failed.
        let (_, peer, _) = due.min_by_key(|(.., line)| {
            let is_poor_probe = is_paused && line.breaker.failures_in_a_row > 0;
            (is_poor_probe, line.open, line.served)
        })?;
        let line = self.lines.get_mut(&peer)?;
        let mut index = 0;
        if is_paused || line.breaker.next_probe().is_some() {
            let rank = |index: &usize| self.suspects.get(&line.waiting[*index].0);
            index = (0..line.waiting.len()).min_by_key(rank)?;
        }
        let (key, _) = line.waiting.remove(index)?;
        line.open += 1;
        line.served = Some(now);
        line.breaker.posted(now + self.timeout);
        self.breaker.posted(now + self.timeout);
        Some((key, peer))
    }

    fn is_down(&self, now: Instant) -> bool {
        let is_overdue = |since: Instant| since + self.timeout <= now;
        self.breaker.next_probe().is_some()
            || self.last_done.is_none_or(is_overdue)
                && self
                    .counted(now)
                    .filter(|post| is_overdue(post.sent))
                    .count()
                    >= self.window
    }

    /// What is to be done now.
    pub(crate) fn poll(&mut self, now: Instant) -> Vec<(Key, Action)> {
        let silent = self.posts.extract_if(.., |post| post.abandon_at <= now);
        for post in silent.collect::<Vec<_>>() {
            self.actions.push((post.key, Action::Abandon));
            self.record_failure(&post, None, now);
        }
        for post in &mut self.posts {
            if post.late_at.take_if(|at| *at <= now).is_some() {
                self.actions.push((post.key, Action::ReportLate));
            }
        }
        if self.silence_ends(now).is_some_and(|at| at <= now) {
            self.window = self.window_in_silence().min(self.window * 2);
            self.widened = Some(now);
        }
        while let Some((key, peer)) = self.take_next(now) {
            self.actions.push((key, Action::Post));
            self.posts.push(Post {
                key,
                peer,
                sent: now,
                ahead: self.posts.len(),
                overtaken: false,
                late_at: Some(now + self.timeout),
                abandon_at: now + self.abandon_after,
            });
        }
        self.refuse(now);
        self.lines.retain(|_, line| {
            let has_failed = line
                .last_failure
                .is_some_and(|at| now < at + FAILURES_KEPT_FOR);
            has_failed || line.open > 0 || !line.waiting.is_empty()
        });
        std::mem::take(&mut self.actions)
    }

    /// Refuses what has waited too long, and what has no place to wait for a program that is down.
    fn refuse(&mut self, now: Instant) {
        let is_down = self.is_down(now);
        let is_held =
            |line: &Line| !line.waiting.is_empty() && (is_down || line.held_until(now).is_some());
        let held = self.lines.values().filter(|line| is_held(line)).count();
        for line in self.lines.values_mut() {
            let (refusal, most) = match is_held(line) {
                true => (Action::RefuseAsDown, 1.max(MOST_WAITING_WHILE_DOWN / held)),
                false => (Action::RefuseAsBusy, usize::MAX),
            };
            while let Some((key, _)) = line.waiting.pop_front_if(|(_, until)| *until <= now) {
                self.actions.push((key, refusal));
            }
            let surplus = line.waiting.drain(most.min(line.waiting.len())..);
            self.actions.extend(surplus.map(|(key, _)| (key, refusal)));
        }
    }

    /// When to [`poll`](Self::poll) again, if nothing happens before.
    pub(crate) fn deadline(&self, now: Instant) -> Option<Instant> {
        let posts = self.posts.iter();
        let posts = posts.flat_map(|post| [post.late_at, Some(post.abandon_at)]);
        let firsts = self.lines.values().filter_map(|line| line.waiting.front());
        let refusals = firsts.map(|(_, until)| *until);
        let turns = self.turns(now).map(|(at, ..)| at);
        let others = refusals.chain(turns).chain(self.silence_ends(now));
        posts.flatten().chain(others).min()
    }
}

#[cfg(test)]
mod tests;
