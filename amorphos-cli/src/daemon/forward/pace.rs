//! When each request goes to a program. This is plain state: events and `now` go in, and actions
//! and the next deadline come out. One run of a `command` counts as a post.
//!
//! A request that the program may be working on is never posted beside itself, and is given up only
//! after long silence. One that is refused has not been posted.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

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
const SHORTEST_WAIT: Duration = Duration::from_secs(5);
/// How many requests may wait for a program that is down. More would fill their sender's window.
const MOST_WAITING_WHILE_DOWN: usize = 64;
const FAILURES_BEFORE_PAUSE: u32 = 8;
const FIRST_PAUSE: Duration = Duration::from_millis(125);
/// Short, since a call waits for the next probe.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(60);
const MOST_FAILED_REMEMBERED: usize = 4096;

/// Stands for a request, and is the same for its duplicates.
pub(super) type Key = u64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Action {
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
pub(super) enum Ending {
    /// With an answer or a final failure.
    Done,
    /// With a failure that is worth a retry, and the program's `Retry-After`.
    Failed(Option<Duration>),
}

struct Post {
    key: Key,
    sent: Instant,
    /// How many others were open. With none, its time is the program's own and not that of a queue.
    ahead: usize,
    /// Whether a later one has been answered, so that the program is not stuck behind this one.
    overtaken: bool,
    late_at: Option<Instant>,
    abandon_at: Instant,
}

struct Pause {
    since: Instant,
    until: Instant,
    length: Duration,
    /// Requests that were refused when a probe failed.
    refused: HashSet<Key>,
}

pub(super) struct Pace {
    timeout: Duration,
    abandon_after: Duration,
    window: usize,
    most_posts: usize,
    /// Each with the time when it is refused, oldest first.
    waiting: VecDeque<(Key, Instant)>,
    /// Oldest first.
    posts: Vec<Post>,
    /// How long the program takes when it has no queue.
    quickest: Option<Duration>,
    /// When silence last widened the window.
    widened: Option<Instant>,
    last_done: Option<Instant>,
    /// When the post that was done last had been sent.
    last_done_sent: Option<Instant>,
    failures_in_a_row: u32,
    /// Requests that have failed. When one fails again, that says nothing new about the program.
    failed: HashSet<Key>,
    pause: Option<Pause>,
    actions: Vec<(Key, Action)>,
}

impl Pace {
    pub(super) fn new(timeout: Duration, abandon_after: Duration) -> Self {
        Self {
            timeout,
            abandon_after: abandon_after.max(timeout),
            window: FIRST_WINDOW,
            most_posts: MOST_POSTS,
            waiting: VecDeque::new(),
            posts: Vec::new(),
            quickest: None,
            widened: None,
            last_done: None,
            last_done_sent: None,
            failures_in_a_row: 0,
            failed: HashSet::new(),
            pause: None,
            actions: Vec::new(),
        }
    }

    /// Never has more than `most_posts` open, whatever the window.
    pub(super) fn at_most(self, most_posts: usize) -> Self {
        Self { most_posts, ..self }
    }

    fn longest_wait(&self) -> Duration {
        self.timeout.max(SHORTEST_WAIT)
    }

    /// A request has come that is neither waiting nor posted.
    pub(super) fn arrived(&mut self, key: Key, now: Instant) {
        self.waiting.push_back((key, now + self.longest_wait()));
    }

    /// A duplicate has come of a request that is waiting or posted.
    pub(super) fn repeated(&mut self, key: Key, now: Instant) {
        let late_at = now + self.longest_wait();
        if let Some(post) = self.posts.iter_mut().find(|post| post.key == key) {
            post.late_at.get_or_insert(late_at);
        }
    }

    pub(super) fn ended(&mut self, key: Key, ending: Ending, now: Instant) {
        let Some(index) = self.posts.iter().position(|post| post.key == key) else {
            return;
        };
        let post = self.posts.remove(index);
        if let Ending::Failed(retry_after) = ending {
            return self.record_failure(&post, retry_after, now);
        }
        let (earlier, later) = self.posts.split_at_mut(index);
        earlier.iter_mut().for_each(|post| post.overtaken = true);
        // The program may come to these only now.
        for post in later {
            post.abandon_at = now + self.abandon_after;
        }
        self.adapt(&post, now);
        self.last_done_sent = Some(post.sent);
        self.failed.remove(&key);
        (self.last_done, self.failures_in_a_row, self.pause) = (Some(now), 0, None);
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
        } else if !self.waiting.is_empty()
            && (is_unhindered || !stood_in_line && if_last_in_line <= target)
        {
            self.window = LARGEST_WINDOW.min(self.most_posts).min(self.window + 1);
        }
    }

    /// When the window doubles, if nothing is answered until then.
    fn silence_ends(&self) -> Option<Instant> {
        let since = self
            .last_done
            .max(self.widened)
            .max(Some(self.posts.last()?.sent))?;
        let silence = SHORTEST_SILENCE.max(self.quickest.unwrap_or_default() * 4);
        let is_wanted = self.pause.is_none() && self.waiting.len() + self.posts.len() > self.window;
        (is_wanted && self.window < self.window_in_silence()).then(|| since + silence)
    }

    fn window_in_silence(&self) -> usize {
        WINDOW_IN_SILENCE.min(self.most_posts)
    }

    fn narrow(&mut self) {
        self.window = SMALLEST_WINDOW.max(self.window - 1);
    }

    fn record_failure(&mut self, post: &Post, retry_after: Option<Duration>, now: Instant) {
        if self.failed.len() >= MOST_FAILED_REMEMBERED {
            self.failed.clear();
        }
        let is_new = self.failed.insert(post.key);
        let (length, refused) = match &mut self.pause {
            // Failures that happen together count as one.
            Some(pause) if post.sent <= pause.since => return,
            Some(pause) => {
                let mut refused = std::mem::take(&mut pause.refused);
                if refused.len() >= MOST_FAILED_REMEMBERED {
                    refused.clear();
                }
                for (key, _) in self.waiting.drain(..) {
                    refused.insert(key);
                    self.actions.push((key, Action::RefuseAsDown));
                }
                (LONGEST_PAUSE.min(pause.length * 2), refused)
            }
            None if !is_new => return,
            None => {
                self.narrow();
                self.failures_in_a_row += 1;
                if self.failures_in_a_row < FAILURES_BEFORE_PAUSE {
                    return;
                }
                (FIRST_PAUSE, HashSet::new())
            }
        };
        let asked = retry_after.unwrap_or_default().min(LONGEST_RETRY_AFTER);
        self.pause = Some(Pause {
            since: now,
            until: now + length.max(asked),
            length,
            refused,
        });
    }

    /// The posts that take up the window.
    fn counted(&self, now: Instant) -> impl Iterator<Item = &Post> {
        let hangs = move |post: &Post| post.overtaken && post.sent + self.timeout <= now;
        self.posts.iter().filter(move |post| !hangs(post))
    }

    /// When the next post may go, unless something ends before.
    fn next_post(&self, now: Instant) -> Option<Instant> {
        let newest = self.posts.last().map(|post| post.sent);
        let room = match self.counted(now).count().checked_sub(self.window) {
            None => now,
            // Only one more post can show whether the program hangs, or just these requests.
            Some(excess) => newest.max(self.last_done)? + self.timeout * (1 << excess.min(4)),
        };
        let probe = self.pause.as_ref().map_or(now, |pause| match newest {
            Some(sent) if sent > pause.since => sent + self.timeout,
            _ => pause.until,
        });
        (self.posts.len() < self.most_posts).then(|| room.max(probe))
    }

    fn is_down(&self, now: Instant) -> bool {
        let is_overdue = |since: Instant| since + self.timeout <= now;
        self.pause.is_some()
            || self.last_done.is_none_or(is_overdue)
                && self
                    .counted(now)
                    .filter(|post| is_overdue(post.sent))
                    .count()
                    >= self.window
    }

    /// What is to be done now.
    pub(super) fn poll(&mut self, now: Instant) -> Vec<(Key, Action)> {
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
        if self.silence_ends().is_some_and(|at| at <= now) {
            self.window = self.window_in_silence().min(self.window * 2);
            self.widened = Some(now);
        }
        while !self.waiting.is_empty() && self.next_post(now).is_some_and(|at| at <= now) {
            // The best probe is a newcomer, since the fault may lie with the requests that failed.
            let index = self.pause.as_ref().and_then(|pause| {
                let rank = |key| (self.failed.contains(key), pause.refused.contains(key));
                (0..self.waiting.len()).min_by_key(|index| rank(&self.waiting[*index].0))
            });
            let (key, _) = self
                .waiting
                .remove(index.unwrap_or(0))
                .expect("the index was just found");
            self.actions.push((key, Action::Post));
            self.posts.push(Post {
                key,
                sent: now,
                ahead: self.posts.len(),
                overtaken: false,
                late_at: Some(now + self.timeout),
                abandon_at: now + self.abandon_after,
            });
        }
        let (refusal, most) = match self.is_down(now) {
            true => (Action::RefuseAsDown, MOST_WAITING_WHILE_DOWN),
            false => (Action::RefuseAsBusy, usize::MAX),
        };
        while let Some((key, _)) = self.waiting.pop_front_if(|(_, until)| *until <= now) {
            self.actions.push((key, refusal));
        }
        let surplus = self.waiting.drain(most.min(self.waiting.len())..);
        self.actions.extend(surplus.map(|(key, _)| (key, refusal)));
        std::mem::take(&mut self.actions)
    }

    /// When to [`poll`](Self::poll) again, if nothing happens before.
    pub(super) fn deadline(&self, now: Instant) -> Option<Instant> {
        let posts = self.posts.iter();
        let posts = posts.flat_map(|post| [post.late_at, Some(post.abandon_at)]);
        let waiting = self.waiting.front();
        let waiting =
            waiting.map(|(_, until)| [Some(*until), self.next_post(now), self.silence_ends()]);
        posts.chain(waiting.into_iter().flatten()).flatten().min()
    }
}

#[cfg(test)]
mod tests;
