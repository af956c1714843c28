//! The watches that peers hold, and when each gets a hint. It is given the time.
//!
//! A commit only marks its topic, so it takes no longer for being watched. The more watchers a topic
//! has, the longer it waits between hints, so that hints take a bounded share of the host.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{Failure, HostName};
use tokio::time::Instant;

use crate::base::meter::{Charge, Meter, Total};
use crate::features::feeds::wire::{Cursor, Head, Hint, UNKNOWN_WATCH, WATCH_LIFETIME};

const WATCHES_PER_PEER: usize = 256;
const BYTES_PER_PEER: usize = 16 << 20;
const BYTES_TOTAL: usize = 128 << 20;
/// Roughly what a watch and a topic in it cost, beside the topic's text.
const WATCH_BYTES: usize = 1024;
const TOPIC_BYTES: usize = 256;

const PAUSE_PER_WATCHER: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// A feed's place among those declared, and a topic of it.
pub(super) type Topic = (usize, Arc<str>);
/// A peer, and its name for a watch.
pub(super) type Key = Arc<(HostName, String)>;
/// A topic, and the head that its watcher was last told: none if it may not read there.
pub(super) type Told = (Arc<str>, Option<Cursor>);

struct Watch {
    feed: usize,
    topics: Vec<Told>,
    /// Of the last answer. A watch has none while its next answer is being made.
    mark: Option<String>,
    ends: Instant,
    _charge: Charge,
}

struct Watched {
    watchers: HashSet<Key>,
    next_hint: Instant,
}

pub(super) struct Watches {
    watches: HashMap<Key, Watch>,
    /// Each peer's share of `total`, and how many watches it has.
    peers: HashMap<HostName, (Arc<Meter>, usize)>,
    total: Arc<Total>,
    topics: HashMap<Topic, Watched>,
    due: BTreeSet<(Instant, Topic)>,
    next_sweep: Option<Instant>,
}

impl Default for Watches {
    fn default() -> Self {
        Self {
            watches: HashMap::new(),
            peers: HashMap::new(),
            total: Total::new("on bytes in all watches", BYTES_TOTAL),
            topics: HashMap::new(),
            due: BTreeSet::new(),
            next_sweep: None,
        }
    }
}

impl Watches {
    pub(super) fn len(&self) -> usize {
        self.watches.len()
    }

    /// What the answer with `mark` left the watcher knowing. A mark serves once.
    pub(super) fn renew(
        &mut self,
        key: &Key,
        feed: usize,
        mark: &str,
    ) -> Result<Vec<Told>, Failure> {
        match self.watches.get_mut(key) {
            Some(watch) if watch.feed == feed && watch.mark.as_deref() == Some(mark) => {
                watch.mark = None;
                Ok(watch.topics.clone())
            }
            _ => Err(Failure::new(
                UNKNOWN_WATCH,
                "no watch has that id and mark; give its topics again",
            )),
        }
    }

    /// Begins a watch in place of any with its key. Hints go out from now on.
    pub(super) fn begin(
        &mut self,
        key: &Key,
        feed: usize,
        topics: Vec<Told>,
        now: Instant,
    ) -> Result<(), Failure> {
        let pending = self.take(key);
        let outcome = self.insert(key, feed, topics, now);
        self.forget_unwatched(&key.0, pending);
        outcome
    }

    fn insert(
        &mut self,
        key: &Key,
        feed: usize,
        topics: Vec<Told>,
        now: Instant,
    ) -> Result<(), Failure> {
        let (meter, count) = self.peers.entry(key.0.clone()).or_insert_with(|| {
            let name = "on bytes in one host's watches";
            (Meter::new(name, BYTES_PER_PEER, &self.total), 0)
        });
        if *count >= WATCHES_PER_PEER {
            return Err(Failure::overloaded(format!(
                "a host may hold {WATCHES_PER_PEER} watches at most"
            )));
        }
        let bytes = topics.iter().map(|(topic, _)| TOPIC_BYTES + topic.len());
        let charge = meter.take(WATCH_BYTES + bytes.sum::<usize>());
        let charge = charge.map_err(|full| Failure::overloaded(full.to_string()))?;
        *count += 1;
        for (topic, _) in topics.iter().filter(|(_, head)| head.is_some()) {
            let watched = self.topics.entry((feed, topic.clone()));
            let watched = watched.or_insert_with(|| Watched {
                watchers: HashSet::new(),
                next_hint: now,
            });
            watched.watchers.insert(key.clone());
        }
        let watch = Watch {
            feed,
            topics,
            mark: None,
            ends: now + WATCH_LIFETIME,
            _charge: charge,
        };
        self.next_sweep.get_or_insert(watch.ends);
        self.watches.insert(key.clone(), watch);
        Ok(())
    }

    /// Notes what an answer is about to tell, unless the watch was replaced meanwhile.
    pub(super) fn answered(&mut self, key: &Key, topics: Vec<Told>, mark: &str) {
        let is_same = |(old, new): (&Told, &Told)| {
            Arc::ptr_eq(&old.0, &new.0) && old.1.is_some() == new.1.is_some()
        };
        if let Some(watch) = self.watches.get_mut(key)
            && watch.topics.len() == topics.len()
            && watch.topics.iter().zip(&topics).all(is_same)
        {
            (watch.topics, watch.mark) = (topics, Some(mark.to_owned()));
        }
    }

    pub(super) fn end(&mut self, key: &Key) {
        let pending = self.take(key);
        self.forget_unwatched(&key.0, pending);
    }

    /// Takes a watch out, and gives its topics. They stay, so that a renewal loses no hint that is due.
    fn take(&mut self, key: &Key) -> Vec<Topic> {
        let Some(watch) = self.watches.remove(key) else {
            return Vec::new();
        };
        if let Some((_, count)) = self.peers.get_mut(&key.0) {
            *count -= 1;
        }
        let topics = watch.topics.into_iter();
        let topics: Vec<_> = topics.map(|(topic, _)| (watch.feed, topic)).collect();
        for topic in &topics {
            if let Some(watched) = self.topics.get_mut(topic) {
                watched.watchers.remove(key);
            }
        }
        topics
    }

    fn forget_unwatched(&mut self, peer: &HostName, topics: Vec<Topic>) {
        for topic in topics {
            if (self.topics.get(&topic)).is_some_and(|watched| watched.watchers.is_empty()) {
                self.topics.remove(&topic);
            }
        }
        if self.peers.get(peer).is_some_and(|(_, count)| *count == 0) {
            self.peers.remove(peer);
        }
    }

    /// Notes that a topic has more, and says whether that makes a hint due that was not.
    pub(super) fn grew(&mut self, topic: Topic) -> bool {
        let watched = self.topics.get(&topic);
        watched.is_some_and(|watched| self.due.insert((watched.next_hint, topic)))
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let hint = self.due.first().map(|(at, _)| *at);
        hint.into_iter().chain(self.next_sweep).min()
    }

    /// The hints to send now: one for each watch.
    pub(super) fn hints(&mut self, now: Instant) -> Vec<(HostName, Hint)> {
        if self.next_sweep.is_some_and(|at| at <= now) {
            let ended = self.watches.iter().filter(|(_, watch)| watch.ends <= now);
            let ended: Vec<_> = ended.map(|(key, _)| key.clone()).collect();
            ended.iter().for_each(|key| self.end(key));
            self.next_sweep = (self.len() > 0).then(|| now + WATCH_LIFETIME / 9);
        }
        let mut hints: HashMap<Key, Vec<String>> = HashMap::new();
        while self.due.first().is_some_and(|(at, _)| *at <= now)
            && let Some((_, topic)) = self.due.pop_first()
        {
            let Some(watched) = self.topics.get_mut(&topic) else {
                continue;
            };
            let others = u32::try_from(watched.watchers.len() - 1).unwrap_or(u32::MAX);
            watched.next_hint = now + (PAUSE_PER_WATCHER * others).min(LONGEST_PAUSE);
            for key in &watched.watchers {
                let topics = hints.entry(key.clone()).or_default();
                topics.push(topic.1.to_string());
            }
        }
        let hint = |(key, topics): (Key, _)| {
            let (peer, id) = (*key).clone();
            (peer, Hint { id, topics })
        };
        hints.into_iter().map(hint).collect()
    }
}

/// What differs between what a watcher was told and what is so now.
pub(super) fn changes(before: &[Told], after: &[Told]) -> Vec<Head> {
    let changed = before.iter().zip(after).filter(|(old, new)| old.1 != new.1);
    let head = |(_, (topic, cursor)): (_, &Told)| Head {
        topic: topic.to_string(),
        cursor: cursor.clone(),
    };
    changed.map(head).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(peer: usize, id: usize) -> Key {
        Arc::new((format!("p{peer}.example").parse().unwrap(), id.to_string()))
    }

    fn told(topics: &[&str]) -> Vec<Told> {
        let empty = |topic: &&str| (Arc::from(*topic), Some(Cursor::default()));
        topics.iter().map(empty).collect()
    }

    #[test]
    fn a_watch_gets_one_hint_for_its_own_topics_and_none_for_one_it_may_not_read() {
        let (mut watches, now) = (Watches::default(), Instant::now());
        let mut topics = told(&["a", "b", "closed"]);
        topics[2].1 = None;
        watches.begin(&key(1, 1), 0, topics, now).unwrap();
        for topic in [(0, "a"), (0, "a"), (0, "b"), (0, "closed"), (1, "a")] {
            watches.grew((topic.0, topic.1.into()));
        }
        let hints = watches.hints(now);
        assert_eq!(hints.len(), 1);
        assert_eq!(hints[0].1.topics, ["a", "b"]);
        assert!(watches.hints(now).is_empty());
    }

    #[test]
    fn a_crowded_topic_waits_between_hints_and_a_renewal_loses_none() {
        let (mut watches, now) = (Watches::default(), Instant::now());
        for peer in 0..=1000 {
            watches.begin(&key(peer, 1), 0, told(&["a"]), now).unwrap();
        }
        assert!(watches.grew((0, "a".into())));
        assert_eq!(watches.hints(now).len(), 1001);
        assert!(watches.grew((0, "a".into())));
        watches.begin(&key(7, 1), 0, told(&["a"]), now).unwrap();
        let second = now + Duration::from_secs(1);
        assert_eq!(watches.deadline(), Some(second));
        assert!(watches.hints(now).is_empty());
        assert_eq!(watches.hints(second).len(), 1001);
    }

    #[test]
    fn a_mark_serves_once_and_only_its_own_peer() {
        let (mut watches, now, topics) = (Watches::default(), Instant::now(), told(&["a"]));
        watches.begin(&key(1, 1), 0, topics.clone(), now).unwrap();
        watches.answered(&key(1, 1), topics.clone(), "m");
        assert!(watches.renew(&key(2, 1), 0, "m").is_err());
        assert!(watches.renew(&key(1, 1), 0, "other").is_err());
        assert_eq!(watches.renew(&key(1, 1), 0, "m").unwrap(), topics);
        assert!(watches.renew(&key(1, 1), 0, "m").is_err());
    }

    #[test]
    fn a_flood_leaves_room_for_a_small_peer_and_nothing_behind() {
        let (mut watches, now) = (Watches::default(), Instant::now());
        let taken = (0..300).filter(|id| watches.begin(&key(0, *id), 0, told(&["a"]), now).is_ok());
        assert_eq!(taken.count(), WATCHES_PER_PEER);
        let large = told(&[&*"x".repeat(256); 1000]);
        let mut refused = 0;
        for (peer, id) in (1..10).flat_map(|peer| (0..40).map(move |id| (peer, id))) {
            refused += usize::from(
                watches
                    .begin(&key(peer, id), 0, large.clone(), now)
                    .is_err(),
            );
        }
        assert!(refused > 100 && watches.total.used() <= BYTES_TOTAL);
        watches.begin(&key(99, 1), 0, told(&["a"]), now).unwrap();

        watches.hints(now + WATCH_LIFETIME);
        assert_eq!((watches.len(), watches.total.used()), (0, 0));
        assert!(watches.peers.is_empty() && watches.topics.is_empty());
        assert_eq!(watches.deadline(), None);
    }
}
