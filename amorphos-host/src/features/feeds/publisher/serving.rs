//! Answers reads and watches. Limits and guards are checked each time, before the database is asked.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Once};

use amorphos_core::{Failure, HostName, Sender};
use amorphos_store::Store;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use super::hints::{GROWN_TOPIC, Hints};
use super::pages::{self, PageSize};
use super::watches::{Told, changes};
use super::{Declared, retention};
use crate::base::{Error, ids};
use crate::features::feeds::wire::{
    CURSORS_PER_READ, Cursor, EVENTS_PER_READ, Page, Read, TOKEN_BYTES, TOPICS_PER_WATCH,
    WATCH_LIFETIME, Watch, Watched, check_topic,
};
use crate::rpc::Engine;
use crate::storage::Storage;

/// Reads and watches that use the database at once. Each may hold a payload's worth of events.
const AT_ONCE: usize = 8;
/// Those of one peer that may be using it or waiting to.
const WAITING_PER_PEER: usize = 128;

pub(crate) struct Publisher {
    pub(super) hints: Arc<Hints>,
    pub(super) storage: Arc<Storage>,
    pub(in crate::features::feeds) published: AtomicU64,
    hinting: Once,
    permits: Semaphore,
    waiting: Mutex<HashMap<HostName, usize>>,
}

/// A peer's place in the line for the database.
struct Place<'a>(&'a Publisher, &'a HostName);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut waiting = self.0.waiting.lock();
        match waiting.get_mut(self.1) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = waiting.remove(self.1),
        }
    }
}

impl<'a> Place<'a> {
    async fn permit(&self) -> Result<(SemaphorePermit<'a>, &'a Store), Failure> {
        let permit = self.0.permits.acquire().await;
        let permit = permit.map_err(|_| Failure::internal())?;
        Ok((permit, self.0.storage.store().await?))
    }
}

fn at_most(what: &str, most: usize, given: usize) -> Result<(), Failure> {
    match given <= most {
        true => Ok(()),
        false => Err(Failure::too_large(format!(
            "{given} {what} are over the limit of {most}"
        ))),
    }
}

impl Publisher {
    pub(crate) fn new(feeds: Vec<Declared>, engine: Arc<Engine>, storage: Arc<Storage>) -> Self {
        let (watches, untold, wake) = Default::default();
        Self {
            hints: Arc::new(Hints {
                feeds: Vec::from_iter(feeds.into_iter().map(Arc::new)).into(),
                engine,
                watches,
                untold,
                wake,
            }),
            storage,
            published: AtomicU64::new(0),
            hinting: Once::new(),
            permits: Semaphore::new(AT_ONCE),
            waiting: Mutex::default(),
        }
    }

    /// Starts the tasks of the feeds that have just been declared.
    pub(crate) fn start(&self) {
        let (hints, engine) = (&self.hints, &self.hints.engine);
        for feed in self.declared() {
            self.hinting.call_once(|| {
                engine.tasks.spawn(hints.clone().send());
                let hearing = hints.clone();
                (engine.replicas).on_note(GROWN_TOPIC, move |note| hearing.hear_replica(note));
            });
            let (retired, run) = (
                feed.retired.clone(),
                retention::run(feed, self.storage.clone()),
            );
            (engine.tasks).spawn(async move { _ = retired.run_until_cancelled(run).await });
        }
    }

    /// Publishes these feeds from now on. The events of the others stay stored.
    pub(crate) fn replace(&self, new: Vec<Declared>) {
        let mut feeds = self.hints.feeds.write();
        feeds.iter().for_each(|old| old.retired.cancel());
        for feed in new {
            match feeds.iter().position(|old| old.path == feed.path) {
                Some(place) => feeds[place] = Arc::new(feed),
                None => feeds.push(Arc::new(feed)),
            }
        }
        drop(feeds);
        self.start();
    }

    pub(in crate::features::feeds) fn paths(&self) -> Vec<String> {
        Vec::from_iter(self.declared().iter().map(|feed| feed.path.clone()))
    }

    pub(in crate::features::feeds) async fn store(&self) -> Result<&Store, Error> {
        self.storage.store().await
    }

    pub(in crate::features::feeds) fn watches(&self) -> usize {
        self.hints.watches.lock().len()
    }

    pub(crate) fn declared(&self) -> Vec<Arc<Declared>> {
        let places = self.hints.places(|_| true);
        places.into_iter().map(|at| self.hints.feed(at)).collect()
    }

    fn find(&self, protocol: &str, name: &str) -> Result<(usize, Arc<Declared>), Failure> {
        let us = &self.hints.engine.name;
        let places = self.hints.places(|feed| {
            feed.protocol.eq_ignore_ascii_case(protocol) && feed.name().eq_ignore_ascii_case(name)
        });
        let unknown = || {
            let reason = format!("{us} has no feed {name:?} in the protocol {protocol:?}");
            Failure::new("unknown-feed", reason)
        };
        let place = *places.first().ok_or_else(unknown)?;
        Ok((place, self.hints.feed(place)))
    }

    fn join_line<'a>(&'a self, peer: &'a HostName) -> Result<Place<'a>, Failure> {
        let mut waiting = self.waiting.lock();
        let count = waiting.entry(peer.clone()).or_default();
        if *count >= WAITING_PER_PEER {
            return Err(Failure::overloaded(format!(
                "a host may have {WAITING_PER_PEER} reads and watches under way at most"
            )));
        }
        *count += 1;
        Ok(Place(self, peer))
    }

    pub(crate) async fn read(&self, reader: &Sender, read: Read) -> Result<Page, Failure> {
        check_topic(&read.topic)?;
        let size = |given: u64| usize::try_from(given).unwrap_or(usize::MAX);
        let events = read.limit.unwrap_or(EVENTS_PER_READ);
        at_most("events in a read", size(EVENTS_PER_READ), size(events))?;
        at_most("cursors in a read", CURSORS_PER_READ, read.cursors.len())?;
        if !read.cursors.iter().all(Cursor::is_well_formed) {
            return Err(Failure::invalid_payload(format!(
                "a cursor has a number below 2^53, and a tag of {TOKEN_BYTES} bytes at most"
            )));
        }
        if read.within_ms.is_some() && !read.cursors.is_empty() {
            return Err(Failure::invalid_payload(
                "give `cursors` or `within-ms`, not both",
            ));
        }
        let (_, feed) = self.find(&read.protocol, &read.feed)?;
        feed.admit(&self.hints.engine.name, reader, &read.topic)?;
        let ours = self.hints.engine.limits.packet.payload_bytes;
        let bytes = read.bytes.map_or(ours, size).min(ours);
        let now = self.storage.now().steady;
        let place = self.join_line(reader.host())?;
        let (_permit, store) = place.permit().await?;
        let mut page =
            pages::page(store, &feed.path, &read, PageSize { events, bytes }, now).await?;
        if let Some(depth) = read.depth {
            page.withhold_deeper_than(size(depth));
        }
        if !self.hints.engine.propagation.crosses(reader.host()) {
            page.withhold_traces();
        }
        Ok(page)
    }

    pub(crate) async fn watch(&self, reader: &Sender, watch: Watch) -> Result<Watched, Failure> {
        let (us, watches) = (&self.hints.engine.name, &self.hints.watches);
        at_most("bytes in the id of a watch", TOKEN_BYTES, watch.id.len())?;
        let (index, feed) = self.find(&watch.protocol, &watch.feed)?;
        let key = Arc::new((reader.host().clone(), watch.id));
        let place = self.join_line(reader.host())?;
        let before: Vec<Told> = match (watch.topics, watch.mark) {
            (None, Some(mark)) => watches.lock().renew(&key, index, &mark)?,
            (Some(topics), None) => {
                at_most("topics in a watch", TOPICS_PER_WATCH, topics.len())?;
                topics.iter().try_for_each(|topic| check_topic(topic))?;
                let empty = |topic: String| (topic.into(), Some(Cursor::default()));
                BTreeSet::from_iter(topics).into_iter().map(empty).collect()
            }
            _ => return Err(Failure::invalid_payload("give either `topics` or `mark`")),
        };

        let mut refusal = None;
        let mut admit = |topic: &str| {
            let verdict = feed.admit(us, reader, topic);
            verdict.map_err(|failure| refusal = Some(failure)).ok()
        };
        let mut after: Vec<Told> = (before.iter())
            .map(|(topic, _)| (topic.clone(), admit(topic).map(|()| Cursor::default())))
            .collect();
        let open = after.iter().filter(|(_, head)| head.is_some());
        let open: Vec<_> = open.map(|(topic, _)| topic.to_string()).collect();
        if open.is_empty() {
            watches.lock().end(&key);
            return refusal.map_or(Ok(Watched::default()), Err);
        }
        // First, so that every event is either in the heads or hinted at.
        (watches.lock()).begin(&key, index, after.clone(), Instant::now())?;
        self.hints.wake.notify_one();
        let (_permit, store) = place.permit().await?;
        let mut heads = pages::heads(store, &feed.path, open).await?;
        for (topic, head) in &mut after {
            *head = heads.remove(&**topic).or(head.take());
        }
        let answer = Watched {
            mark: ids::hex(&ids::random::<8>()),
            seconds: WATCH_LIFETIME.as_secs(),
            heads: changes(&before, &after),
        };
        watches.lock().answered(&key, after, &answer.mark);
        Ok(answer)
    }
}
