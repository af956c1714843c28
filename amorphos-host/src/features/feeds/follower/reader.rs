//! Follows one topic for as long as a value lives, and stores nothing.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::Failure;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::position::{Obstacle, Position};
use super::remote::Wanted;
use super::schedule::{Outcome, Schedule, Turn};
use super::watcher::{Watcher, reach};
use super::{Remote, bookmark};
use crate::base::{Error, ErrorKind, opaque_debug};
use crate::features::feeds::wire::{EVENTS_PER_READ, Entry};
use crate::features::feeds::{Event, FeedAddress};

/// The events of one topic, in order, from [`Following::reader`](super::Following::reader). Its
/// place is kept in memory only.
pub struct Reader {
    remote: Arc<Remote>,
    feed: FeedAddress,
    topic: String,
    skips_expired: bool,
    wants_notices: bool,
    position: Position,
    entries: VecDeque<Entry>,
    // The lock is only there to keep the type `Sync`.
    watcher: parking_lot::Mutex<Watcher>,
    schedule: Schedule,
    /// Kept here, so that a read that is cancelled is made again.
    turn: Option<Turn>,
    /// Why the latest read or watch failed.
    trouble: Arc<parking_lot::Mutex<Option<Error>>>,
}

opaque_debug!(Reader);

pub(super) fn expired(feed: &FeedAddress, first: u64) -> Failure {
    let reason = format!("{feed} has removed events that were not read; the first left is {first}");
    Failure::new("expired", reason)
}

pub(super) fn too_large(entry: &Entry) -> Option<Failure> {
    Some(Failure::too_large(format!(
        "event {} has {} bytes, and is over what the limit payload-bytes or payload-depth of either host leaves room for",
        entry.number, entry.too_large?
    )))
}

fn is_final(error: &Error) -> bool {
    match error.failure() {
        Some(failure) => !failure.is_retryable(),
        None => matches!(
            error.kind(),
            ErrorKind::InvalidAnswer | ErrorKind::NotAllowed
        ),
    }
}

impl Reader {
    pub(super) async fn open(
        remote: &Arc<Remote>,
        (feed, topic): (FeedAddress, String),
        position: Position,
        skips_expired: bool,
    ) -> Result<Self, Error> {
        let mut reader = Self {
            watcher: Watcher::new(remote, feed.clone()).into(),
            remote: remote.clone(),
            feed,
            topic,
            skips_expired,
            wants_notices: false,
            position,
            entries: VecDeque::new(),
            schedule: Schedule::default(),
            turn: None,
            trouble: Arc::default(),
        };
        let outcome = reader.read(EVENTS_PER_READ).await?;
        reader.watcher.get_mut().add(&reader.topic);
        reader.schedule.set(&reader.topic, 1, None);
        if matches!(outcome, Outcome::More) {
            reader.schedule.news(&reader.topic, None);
        }
        Ok(reader)
    }

    async fn read(&mut self, limit: u64) -> Result<Outcome, Error> {
        let wanted = Wanted {
            feed: &self.feed,
            topic: &self.topic,
            limit,
            ago: Duration::ZERO,
        };
        let page = self.remote.read(wanted, &mut self.position).await?;
        if let Some(Obstacle::Expired(last)) = &self.position.obstacle {
            if !self.skips_expired {
                return Err(Error::failed(expired(&self.feed, last.number + 1)));
            }
            self.position.skip();
        }
        let last = page.events.last().map(Entry::cursor);
        self.entries = page.events.into();
        Ok(match last {
            Some(last) if last.number < page.head => Outcome::More,
            last => Outcome::CaughtUp(last.unwrap_or(page.after)),
        })
    }

    /// Has [`next`](Self::next) give a [notice](Event::is_notice) of a gap that no event follows yet.
    #[must_use]
    pub fn with_gap_notices(mut self) -> Self {
        self.wants_notices = true;
        self
    }

    /// Waits for the next event, through any time for which the publisher is down. Cancelling this
    /// loses no event.
    ///
    /// It fails on a refusal, such as the [codes](Error::code) `forbidden` and `expired`, and when
    /// this host stops. After an event that is too large or is no `T`, the next call goes on.
    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<Event<T>, Error> {
        let tasks = self.remote.engine.tasks.clone();
        let entry = tokio::select! {
            biased;
            () = tasks.draining() => return Err(Error::stopped()),
            entry = self.next_entry() => entry?,
        };
        let event = match too_large(&entry) {
            Some(failure) => Err(failure),
            None => self.position.event(&self.feed, &self.topic, &entry).parse(),
        };
        match event {
            Ok(_) => self.position.advance(std::slice::from_ref(&entry)),
            Err(_) => {
                self.position.obstacle = Some(Obstacle::Event(entry.cursor()));
                self.position.skip();
            }
        }
        event.map_err(|failure| {
            let message = format!("cannot read event {}: {}", entry.number, failure.reason());
            Error::new(ErrorKind::InvalidAnswer, message)
        })
    }

    /// The place just after the event that [`next`](Self::next) gave last, or where this began. It is
    /// opaque text that is safe in a URL. Keep it, and go on from it with
    /// [`Following::after`](super::Following::after).
    pub fn cursor(&self) -> String {
        bookmark::write(&self.position, &self.feed, &self.topic)
    }

    /// Gives a function that says why the publisher cannot be read just now, if it cannot. Use it
    /// while [`next`](Self::next) waits.
    pub fn trouble(&self) -> impl Fn() -> Option<Error> + Send + Sync + use<> {
        let peer = self.remote.engine.peers.get(self.feed.host());
        let latest = self.trouble.clone();
        move || (peer.as_ref().and_then(|peer| peer.last_error())).or(latest.lock().clone())
    }

    async fn next_entry(&mut self) -> Result<Entry, Error> {
        loop {
            let notice = || self.position.notice().filter(|_| self.wants_notices);
            if let Some(entry) = self.entries.pop_front().or_else(notice) {
                return Ok(entry);
            }
            self.turn = (self.turn.take()).or_else(|| self.schedule.next(Instant::now()));
            let Some(Turn { limit, .. }) = self.turn else {
                tokio::select! {
                    news = self.watcher.get_mut().next() => {
                        for (topic, head) in news {
                            self.schedule.news(&topic, head.as_ref());
                        }
                        *self.trouble.lock() = self.watcher.get_mut().trouble().cloned();
                        if let Some(error) = self.watcher.get_mut().trouble().filter(|error| is_final(error)) {
                            return Err(error.clone());
                        }
                    }
                    () = reach(self.schedule.deadline()) => {}
                }
                continue;
            };
            let (outcome, error) = match self.read(limit).await {
                Ok(outcome) => (outcome, None),
                Err(error) => (Outcome::Unread, Some(error)),
            };
            self.turn = None;
            *self.trouble.lock() = error.clone();
            self.schedule.ended(&self.topic, outcome, Instant::now());
            if let Some(error) = error.filter(is_final) {
                return Err(error);
            }
        }
    }
}
