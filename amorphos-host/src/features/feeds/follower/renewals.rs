//! Which watches a follower holds on one feed, and when each is sent. It is given the time.
//!
//! Topics share a watch by the thousand, and a renewal names none of them, so a quiet topic costs no
//! message and no timer.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use tokio::time::Instant;

use crate::base::Backoff;
use crate::features::feeds::wire::{Cursor, TOKEN_BYTES, TOPICS_PER_WATCH, Watched};

const RENEW_EVERY: Duration = Duration::from_secs(30);
/// The least time from one answer to the next request: for new topics, and for any other reason.
const AFTER_CHANGE: Duration = Duration::from_millis(50);
const SOONEST: Duration = Duration::from_secs(1);
const RETRY: Backoff = Backoff {
    first: Duration::from_millis(250),
    longest: Duration::from_secs(60),
};
/// The most that an answer adds to a topic's name.
const HEAD_BYTES: usize = 128;

/// A topic that may have more, and its head if the publisher has said.
pub(super) type News = (String, Option<Cursor>);

#[derive(Debug, PartialEq)]
pub(super) enum Ask {
    Begin(Vec<String>),
    Renew(String),
}

#[derive(Default)]
struct Group {
    topics: HashSet<String>,
    bytes: usize,
    /// Of the last answer, while the publisher is thought to hold these very topics.
    mark: Option<String>,
    /// The topics have changed since the last request.
    is_changed: bool,
    /// The request under way, with the topics that it gave.
    asking: Option<Vec<String>>,
    due: Option<Instant>,
    answered: Option<Instant>,
    failures: u32,
}

impl Group {
    /// Brings the next request forward to `gap` after the last answer.
    fn hasten(&mut self, gap: Duration, now: Instant) {
        let at = self.answered.map_or(now, |answered| answered + gap);
        self.due = Some(self.due.map_or(at, |due| due.min(at)));
    }

    fn change(&mut self, now: Instant) {
        self.is_changed = true;
        if self.failures == 0 {
            self.hasten(AFTER_CHANGE, now);
        }
    }
}

pub(super) struct Renewals {
    groups: BTreeMap<u64, Group>,
    group_of: HashMap<String, u64>,
    next_id: u64,
    /// The most that the answer for one group may take.
    room: usize,
    hinted: HashSet<String>,
}

fn size(topic: &str) -> usize {
    let escapes = topic
        .bytes()
        .filter(|byte| matches!(byte, ..b' ' | b'"' | b'\\'));
    HEAD_BYTES + topic.len() + 5 * escapes.count()
}

impl Renewals {
    pub(super) fn new(payload_bytes: usize) -> Self {
        Self {
            groups: BTreeMap::new(),
            group_of: HashMap::new(),
            next_id: 0,
            room: payload_bytes / 2,
            hinted: HashSet::new(),
        }
    }

    pub(super) fn ids(&self) -> Vec<u64> {
        self.groups.keys().copied().collect()
    }

    pub(super) fn add(&mut self, topic: &str, now: Instant) {
        if self.group_of.contains_key(topic) {
            return;
        }
        let fits = |group: &Group| {
            group.topics.len() < TOPICS_PER_WATCH && group.bytes + size(topic) <= self.room
        };
        let found = self.groups.iter().find(|(_, group)| fits(group));
        let id = found.map_or(self.next_id, |(id, _)| *id);
        self.next_id = self.next_id.max(id + 1);
        let group = self.groups.entry(id).or_default();
        group.topics.insert(topic.to_owned());
        group.bytes += size(topic);
        group.change(now);
        self.group_of.insert(topic.to_owned(), id);
    }

    pub(super) fn remove(&mut self, topic: &str, now: Instant) {
        let id = self.group_of.remove(topic);
        if let Some(group) = id.and_then(|id| self.groups.get_mut(&id)) {
            group.topics.remove(topic);
            group.bytes -= size(topic);
            group.change(now);
        }
    }

    /// Takes a hint, of which only topics that are followed count.
    pub(super) fn hint(&mut self, topics: Vec<String>) {
        let followed = |topic: &String| self.group_of.contains_key(topic);
        self.hinted.extend(topics.into_iter().filter(followed));
    }

    pub(super) fn take_hinted(&mut self) -> Vec<News> {
        self.hinted.drain().map(|topic| (topic, None)).collect()
    }

    /// Has the watches renewed soon. Those that are failing keep their wait, unless the peer `is_back`.
    pub(super) fn check(&mut self, is_back: bool, now: Instant) {
        for group in self.groups.values_mut() {
            if is_back || group.failures == 0 {
                group.hasten(SOONEST, now);
            }
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let idle = self.groups.values().filter(|group| group.asking.is_none());
        idle.filter_map(|group| group.due).min()
    }

    /// The next request that is due, with the id of its watch.
    pub(super) fn next(&mut self, now: Instant) -> Option<(u64, Ask)> {
        let (id, group) = self
            .groups
            .iter_mut()
            .find(|(_, group)| group.asking.is_none() && group.due.is_some_and(|due| due <= now))?;
        let is_changed = std::mem::take(&mut group.is_changed);
        let (given, ask) = match group.mark.take().filter(|_| !is_changed) {
            Some(mark) => (Vec::new(), Ask::Renew(mark)),
            None => {
                let topics = Vec::from_iter(group.topics.iter().cloned());
                (topics.clone(), Ask::Begin(topics))
            }
        };
        (group.asking, group.due) = (Some(given), None);
        Some((*id, ask))
    }

    /// Ends the request of a watch, and gives its group and topics unless it has none left.
    fn end(&mut self, id: u64, now: Instant) -> Option<(&mut Group, Vec<String>)> {
        let group = self.groups.get_mut(&id)?;
        let given = group.asking.take()?;
        group.answered = Some(now);
        if group.topics.is_empty() && !group.is_changed {
            self.groups.remove(&id);
        }
        Some((self.groups.get_mut(&id)?, given))
    }

    pub(super) fn answered(&mut self, id: u64, answer: Watched, now: Instant) -> Vec<News> {
        let Some((group, given)) = self.end(id, now) else {
            return Vec::new();
        };
        let wait = (Duration::from_secs(answer.seconds) / 3).clamp(SOONEST, RENEW_EVERY);
        let wait = match (group.is_changed, group.due.is_some()) {
            (true, _) => AFTER_CHANGE,
            (false, true) => SOONEST,
            (false, false) => wait,
        };
        group.mark = Some(answer.mark).filter(|mark| mark.len() <= TOKEN_BYTES);
        (group.due, group.failures) = (Some(now + wait), 0);
        let empty = |topic| (topic, Some(Cursor::default()));
        let mut news: HashMap<_, _> = given.into_iter().map(empty).collect();
        let heads = answer.heads.into_iter();
        news.extend(heads.map(|head| (head.topic, head.cursor.filter(Cursor::is_well_formed))));
        news.retain(|topic, _| group.topics.contains(topic));
        news.into_iter().collect()
    }

    /// Gives the topics of the watch, and how many of its requests in a row have now failed.
    pub(super) fn failed(&mut self, id: u64, now: Instant) -> (Vec<News>, u32) {
        let Some((group, _)) = self.end(id, now) else {
            return (Vec::new(), 0);
        };
        group.failures = group.failures.saturating_add(1);
        group.due = Some(now + RETRY.after(group.failures));
        let topics = group.topics.iter().map(|topic| (topic.clone(), None));
        (topics.collect(), group.failures)
    }

    /// If this was a renewal, has its topics given again at once, and says so.
    pub(super) fn forgotten(&mut self, id: u64, now: Instant) -> bool {
        let Some(group) = self.groups.get_mut(&id) else {
            return false;
        };
        let was_renewal = group.asking.take_if(|given| given.is_empty()).is_some();
        group.due = Some(now);
        was_renewal
    }

    /// Splits a watch that was too large for the publisher, and says whether it could.
    pub(super) fn split(&mut self, id: u64, now: Instant) -> bool {
        let is_divisible = self
            .groups
            .get(&id)
            .is_some_and(|group| group.topics.len() > 1);
        let Some(group) = is_divisible.then(|| self.groups.remove(&id)).flatten() else {
            return false;
        };
        self.room = self.room.min(group.bytes / 2);
        for topic in group.topics {
            self.group_of.remove(&topic);
            self.add(&topic, now);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::features::feeds::wire::Head;

    fn following(count: usize, now: Instant) -> Renewals {
        let mut renewals = Renewals::new(512 << 10);
        (0..count).for_each(|topic| renewals.add(&topic.to_string(), now));
        renewals
    }

    fn answer(changed: &[&str]) -> Watched {
        let head = |topic: &&str| Head {
            topic: topic.to_string(),
            cursor: None,
        };
        Watched {
            mark: "m".into(),
            seconds: 90,
            heads: changed.iter().map(head).collect(),
        }
    }

    fn round(renewals: &mut Renewals, now: Instant) -> Vec<(Ask, usize)> {
        let asks = Vec::from_iter(std::iter::from_fn(|| renewals.next(now)));
        let answered = |(id, ask)| (ask, renewals.answered(id, answer(&[]), now).len());
        asks.into_iter().map(answered).collect()
    }

    #[test]
    fn ten_thousand_quiet_topics_take_ten_renewals_that_name_none() {
        let now = Instant::now();
        let mut renewals = following(10_000, now);
        let news = round(&mut renewals, now).into_iter().map(|(_, news)| news);
        assert_eq!(Vec::from_iter(news), [1000; 10]);
        assert_eq!(renewals.deadline(), Some(now + RENEW_EVERY));
        let renewed = round(&mut renewals, now + RENEW_EVERY);
        assert_eq!(renewed.len(), 10);
        assert!(
            renewed
                .iter()
                .all(|each| *each == (Ask::Renew("m".into()), 0))
        );
    }

    #[test]
    fn a_topic_that_is_added_during_a_request_is_given_with_the_next() {
        let now = Instant::now();
        let mut renewals = following(1, now);
        let (id, _) = renewals.next(now).unwrap();
        renewals.add("late", now);
        assert_eq!(renewals.next(now), None);
        assert_eq!(renewals.answered(id, answer(&[]), now).len(), 1);
        assert_eq!(round(&mut renewals, now + AFTER_CHANGE)[0].1, 2);
    }

    #[test]
    fn the_last_topic_to_go_ends_the_watch() {
        let now = Instant::now();
        let mut renewals = following(1, now);
        round(&mut renewals, now);
        renewals.remove("0", now);
        assert_eq!(
            round(&mut renewals, now + SOONEST),
            [(Ask::Begin(vec![]), 0)]
        );
        assert_eq!(renewals.deadline(), None);
    }

    #[test]
    fn a_publisher_can_neither_add_topics_nor_make_it_spin() {
        let now = Instant::now();
        let mut renewals = following(1, now);
        renewals.hint(vec!["0".into(), "0".into(), "other".into()]);
        assert_eq!(renewals.take_hinted(), [("0".into(), None)]);
        let (id, _) = renewals.next(now).unwrap();
        let mut hasty = answer(&["other"]);
        hasty.seconds = 0;
        assert_eq!(renewals.answered(id, hasty, now).len(), 1);
        assert_eq!(renewals.deadline(), Some(now + SOONEST));

        let now = now + SOONEST;
        renewals.next(now).unwrap();
        assert!(renewals.forgotten(id, now));
        assert_eq!(renewals.next(now), Some((id, Ask::Begin(vec!["0".into()]))));
        assert!(!renewals.forgotten(id, now));
        assert_eq!(renewals.failed(id, now).1, 1);
        assert!(renewals.deadline() > Some(now));
    }

    #[test]
    fn a_failing_watch_waits_longer_until_the_peer_is_back() {
        let mut now = Instant::now();
        let mut renewals = following(1, now);
        for _ in 0..12 {
            now = renewals.deadline().unwrap();
            let (id, _) = renewals.next(now).unwrap();
            renewals.failed(id, now);
        }
        renewals.check(false, now);
        assert!(renewals.deadline() > Some(now + RENEW_EVERY));
        renewals.check(true, now);
        assert_eq!(renewals.deadline(), Some(now + SOONEST));
    }

    #[test]
    fn a_watch_that_is_too_large_is_split_and_loses_no_topic() {
        let now = Instant::now();
        let mut renewals = following(1000, now);
        let (id, _) = renewals.next(now).unwrap();
        assert!(renewals.split(id, now));
        let news = Vec::from_iter(round(&mut renewals, now).into_iter().map(|(_, news)| news));
        assert!(news.len() > 1 && news.iter().sum::<usize>() == 1000);
    }
}
