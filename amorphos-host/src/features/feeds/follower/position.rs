//! Where a follower stands in a topic. It moves only by what a checked page shows, and whatever it
//! passes over is kept until an event can tell of it.

use serde::{Deserialize, Serialize};

use crate::features::feeds::wire::{CURSORS_PER_READ, Cursor, EVENTS_PER_READ, Entry, Page};
use crate::features::feeds::{Event, FeedAddress};

/// How many of the latest cursors are all kept.
const LATEST: usize = 8;

/// This is stored, so its fields keep their names.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
pub(super) struct Position {
    /// Newest first, and ever farther apart. There are none until a follow from now has begun.
    pub(super) cursors: Vec<Cursor>,
    /// It begins, or goes on after a skip, wherever retention has put the start by its next read.
    pub(super) is_new: bool,
    pub(super) diverged_from: Option<u64>,
    pub(super) expired_before: Option<u64>,
    /// A notice has told of those two. The next event does so again.
    pub(super) is_noticed: bool,
    /// What the operator would skip.
    pub(super) obstacle: Option<Obstacle>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Obstacle {
    /// The handler fails on this event.
    Event(Cursor),
    /// The events up to this one are gone.
    Expired(Cursor),
}

impl Position {
    pub(super) fn at_start() -> Self {
        Self {
            cursors: vec![Cursor::default()],
            is_new: true,
            ..Self::default()
        }
    }

    pub(super) fn newest(&self) -> Option<&Cursor> {
        self.cursors.first()
    }

    /// The number of the last event that a skip would pass over.
    pub(super) fn stuck_at(&self) -> Option<u64> {
        let (Obstacle::Event(last) | Obstacle::Expired(last)) = self.obstacle.as_ref()?;
        Some(last.number)
    }

    /// Every cursor to offer once the newest is refused. The last always holds.
    pub(super) fn all(&self) -> Vec<Cursor> {
        let kept = self.cursors.iter().filter(|cursor| cursor.number > 0);
        let kept = kept.take(CURSORS_PER_READ - 1).cloned();
        kept.chain([Cursor::default()]).collect()
    }

    /// Why `page` cannot be the answer to a read with the cursors `offered`, if it cannot.
    pub(super) fn check(offered: &[Cursor], page: &Page) -> Result<(), &'static str> {
        let Page { after, events, .. } = page;
        let cursors = [after].into_iter().chain(&page.earlier);
        let is_sound = |cursor: &Cursor| {
            cursor.is_well_formed() && (cursor.number > 0 || cursor.tag.is_empty())
        };
        let has_one_content = |entry: &Entry| {
            let has = [
                entry.payload.is_some(),
                entry.erased,
                entry.too_large.is_some(),
            ];
            has.iter().filter(|has| **has).count() == 1
        };
        let erases_earlier = |entry: &Entry| {
            (entry.erases).is_none_or(|number| entry.erased && (1..entry.number).contains(&number))
        };
        let follows = match (page.expired, offered.last()) {
            (None, None) => true,
            (None, Some(_)) => offered.contains(after),
            (Some(first), oldest) => {
                first.checked_sub(1) == Some(after.number)
                    && oldest.map_or(0, |oldest| oldest.number) < after.number
            }
        };
        if events.len() as u64 > EVENTS_PER_READ || page.earlier.len() >= CURSORS_PER_READ {
            Err("it holds more than a read may give")
        } else if !cursors.clone().all(is_sound) || !events.iter().all(|e| is_sound(&e.cursor())) {
            Err("a number or tag in it is not valid")
        } else if !follows || !cursors.is_sorted_by(|newer, older| newer.number > older.number) {
            Err("it does not go on from a cursor that was given")
        } else if !(after.number + 1..).zip(events).all(|(n, e)| e.number == n) {
            Err("its events are not numbered one after another")
        } else if !events.iter().all(has_one_content) {
            Err("an event in it has no payload, and is not erased")
        } else if !events.iter().all(erases_earlier) {
            Err("an event in it has `erases`, but is not erased or names no earlier event")
        } else {
            Ok(())
        }
    }

    /// Goes to where a checked page begins, or as far as expiry lets it. Gives the first number
    /// that may differ, if the publisher has diverged.
    pub(super) fn turn_to(&mut self, page: &Page, was_newest_refused: bool) -> Option<u64> {
        let Some(newest) = self.newest().cloned() else {
            self.obstacle = page.expired.map(|_| Obstacle::Expired(page.after.clone()));
            if self.obstacle.is_none() {
                self.cursors = [std::slice::from_ref(&page.after), &page.earlier].concat();
            }
            return None;
        };
        let mut diverged_from = None;
        if was_newest_refused && page.after != newest {
            let holds = |cursor: &Cursor| match page.expired {
                None => cursor.number <= page.after.number,
                Some(_) => cursor.number < page.after.number,
            };
            self.cursors = self.all().into_iter().filter(holds).collect();
            let from = self.newest().map_or(0, |cursor| cursor.number) + 1;
            (diverged_from, self.is_noticed) = (Some(from), false);
            self.diverged_from = Some(self.diverged_from.map_or(from, |told| told.min(from)));
        }
        self.obstacle = page.expired.map(|_| Obstacle::Expired(page.after.clone()));
        if std::mem::take(&mut self.is_new) {
            self.skip();
        }
        diverged_from
    }

    /// Goes past the obstacle, and says whether there was one.
    pub(super) fn skip(&mut self) -> bool {
        let past = match self.obstacle.take() {
            None => return false,
            Some(Obstacle::Event(cursor)) => cursor,
            Some(Obstacle::Expired(cursor)) => {
                (self.expired_before, self.is_noticed) = (Some(cursor.number + 1), false);
                cursor
            }
        };
        self.push([past].into_iter());
        true
    }

    /// An entry to hand over in place of an event, if there is a gap that nothing has told of yet.
    /// It stands at the newest cursor, as no event that is yet to be handled does.
    pub(super) fn notice(&self) -> Option<Entry> {
        let has_gap = self.diverged_from.or(self.expired_before).is_some();
        let Cursor { number, tag } = self.newest().filter(|_| has_gap && !self.is_noticed)?;
        Some(Entry {
            number: *number,
            tag: tag.clone(),
            ..Entry::default()
        })
    }

    pub(super) fn is_notice(&self, entry: &Entry) -> bool {
        self.newest().is_some_and(|at| at.number == entry.number)
    }

    /// `entry` as its handler gets it. The next event tells of what was passed over.
    pub(super) fn event(&self, feed: &FeedAddress, topic: &str, entry: &Entry) -> Event {
        let is_next = self
            .newest()
            .is_some_and(|at| entry.number <= at.number + 1);
        Event {
            feed: feed.clone(),
            topic: topic.to_owned(),
            number: entry.number,
            tag: entry.tag.clone(),
            payload: entry.payload.clone(),
            erases: entry.erases,
            diverged_from: self.diverged_from.filter(|_| is_next),
            expired_before: self.expired_before.filter(|_| is_next),
            is_notice: self.is_notice(entry),
            note: String::new(),
            trace: entry.trace(),
        }
    }

    /// Goes past the next events, or a notice, which have been handled.
    pub(super) fn advance(&mut self, handled: &[Entry]) {
        if let Some(first) = handled.first() {
            self.is_noticed = self.is_notice(first);
            if self.is_noticed {
                return;
            }
            (self.diverged_from, self.expired_before, self.obstacle) = (None, None, None);
            self.push(handled.iter().rev().map(Entry::cursor));
        }
    }

    /// Adds cursors, newest first. No gap is left that is wider than its distance from the newest, so
    /// a restore costs at most twice the events that it lost.
    fn push(&mut self, newer: impl Iterator<Item = Cursor>) {
        let mut all = newer.chain(std::mem::take(&mut self.cursors)).peekable();
        while let Some(cursor) = all.next() {
            if let ([newest, .., kept], Some(older)) = (&self.cursors[..], all.peek())
                && self.cursors.len() >= LATEST
                && kept.number - older.number <= newest.number - kept.number
            {
                continue;
            }
            self.cursors.push(cursor);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(number: u64) -> Entry {
        Entry {
            number,
            tag: "t".into(),
            erased: true,
            ..Entry::default()
        }
    }

    fn at(number: u64) -> Cursor {
        entry(number).cursor()
    }

    fn page(after: Cursor, numbers: &[u64]) -> Page {
        Page {
            after,
            events: numbers.iter().copied().map(entry).collect(),
            ..Page::default()
        }
    }

    fn after(events: u64, at_once: usize) -> Position {
        let (mut position, entries) = (
            Position::at_start(),
            Vec::from_iter((1..=events).map(entry)),
        );
        position.turn_to(&Page::default(), false);
        entries
            .chunks(at_once)
            .for_each(|some| position.advance(some));
        position
    }

    fn told(position: &Position, number: u64) -> (Option<u64>, Option<u64>) {
        let feed = "a.example/blog/posts".parse().unwrap();
        let event = position.event(&feed, "", &entry(number));
        (event.diverged_from, event.expired_before)
    }

    #[test]
    fn few_cursors_are_kept_and_a_restore_repeats_no_more_than_it_lost() {
        for at_once in [1, 7, 1000] {
            let kept = after(20_000, at_once).all();
            assert!(kept.len() <= 40, "{}", kept.len());
            for left in 0..20_000 {
                let resumed = kept.iter().find(|cursor| cursor.number <= left).unwrap();
                assert!(left - resumed.number <= 20_000 - left, "{left}: {kept:?}");
                assert!(resumed.number == left || left <= 20_000 - LATEST as u64);
            }
        }
    }

    #[test]
    fn a_divergence_is_told_with_the_next_event_only_and_outlasts_a_skip() {
        let mut position = after(10, 1);
        assert_eq!(position.turn_to(&page(at(7), &[]), true), Some(8));
        assert_eq!(
            (told(&position, 8), told(&position, 9)),
            ((Some(8), None), (None, None))
        );
        position.obstacle = Some(Obstacle::Event(at(8)));
        assert!(position.skip() && !position.skip());
        assert_eq!(told(&position, 9), (Some(8), None));
        position.advance(&[entry(9)]);
        assert_eq!(told(&position, 10), (None, None));
    }

    #[test]
    fn expiry_stands_in_the_way_until_it_is_skipped_even_after_a_restore() {
        let expired = |last| Page {
            expired: Some(last + 1),
            ..page(at(last), &[])
        };
        let mut position = after(10, 1);
        assert_eq!(position.turn_to(&expired(40), false), None);
        assert_eq!(position.newest(), Some(&at(10)));
        assert!(position.skip());
        assert_eq!(told(&position, 41), (None, Some(41)));

        let mut position = Position::at_start();
        position.turn_to(&expired(40), false);
        assert_eq!(
            (told(&position, 41), position.obstacle),
            ((None, Some(41)), None)
        );

        let mut position = after(10, 1);
        assert_eq!(position.turn_to(&expired(9), true), Some(9));
        assert!(position.skip());
        assert_eq!(told(&position, 10), (Some(9), Some(10)));
    }

    #[test]
    fn a_page_that_skips_repeats_or_makes_things_up_is_refused() {
        let check = |page| Position::check(&[at(5)], &page).is_ok();
        let changed = |change: fn(&mut Page)| {
            let mut page = page(at(5), &[6, 7]);
            change(&mut page);
            check(page)
        };
        assert!(changed(|_| {}));
        for numbers in [&[7, 8][..], &[6, 8], &[5, 6], &[6, 6]] {
            assert!(!check(page(at(5), numbers)));
        }
        assert!(!check(page(at(6), &[7])) && !check(page(at(4), &[5])));
        assert!(!check(page(at(5), &Vec::from_iter(6..1007))));
        assert!(!changed(|page| page.expired = Some(6)));
        assert!(!changed(|page| page.expired = Some(0)));
        assert!(!changed(|page| page.events[1].erased = false));
        assert!(changed(|page| page.events[1].erases = Some(6)));
        assert!(!changed(|page| page.events[1].erases = Some(7)));
        assert!(!changed(|page| page.events[1].erases = Some(0)));
        assert!(!changed(|page| page.events[0].tag = "t".repeat(65)));
        assert!(Position::check(&[], &page(at(u64::MAX), &[])).is_err());
        let mut disorder = page(at(5), &[]);
        disorder.earlier = vec![at(2), at(3)];
        assert!(Position::check(&[], &disorder).is_err());
    }
}
