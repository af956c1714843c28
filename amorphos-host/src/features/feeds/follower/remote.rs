//! A follower's requests to publishers, and the hints that come back. No page leaves here unchecked,
//! and a hint reaches only a watch on the host that sent it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use amorphos_core::{Address, HostName};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::pace::Paces;
use super::position::Position;
use super::renewals::Renewals;
use crate::base::{Error, ErrorKind};
use crate::features::feeds::FeedAddress;
use crate::features::feeds::wire::{Hint, PROTOCOL, Page, READ, Read, TOPICS, UNKNOWN_CURSOR};
use crate::rpc::{Call, Draft, Engine};

const HINT_TOPIC: &str = "amorphos-feeds-hints";

/// What a watcher shares with the handler of hints.
pub(super) struct Inbox {
    pub(super) feed: FeedAddress,
    pub(super) renewals: Mutex<Renewals>,
    pub(super) hinted: Notify,
}

pub(crate) struct Remote {
    pub(super) engine: Arc<Engine>,
    /// By the number in the ids of their watches, which are `replica-number-group`.
    pub(super) inboxes: Mutex<HashMap<u64, Arc<Inbox>>>,
    pub(super) next_inbox: AtomicU64,
    hears_replicas: std::sync::Once,
    paces: Paces,
}

/// Which page to read.
pub(super) struct Wanted<'a> {
    pub(super) feed: &'a FeedAddress,
    pub(super) topic: &'a str,
    pub(super) limit: u64,
    /// How long ago "now" was, for a position that has yet to begin.
    pub(super) ago: Duration,
}

impl Remote {
    pub(crate) fn new(engine: Arc<Engine>) -> Self {
        Self {
            engine,
            inboxes: Mutex::default(),
            next_inbox: AtomicU64::new(0),
            hears_replicas: std::sync::Once::new(),
            paces: Paces::default(),
        }
    }

    pub(super) fn address(feed: &FeedAddress, action: &str) -> Address {
        Address::new(feed.host().clone(), PROTOCOL, TOPICS, action)
    }

    pub(super) async fn call<A: DeserializeOwned + 'static>(
        &self,
        feed: &FeedAddress,
        action: &str,
        request: &(impl Serialize + Sync),
    ) -> Result<A, Error> {
        let draft = Draft::new(
            &self.engine.name,
            None,
            Self::address(feed, action),
            request,
        );
        let answer = Call::new(&self.engine, draft).await;
        answer.map_err(|error| match error.code() {
            Some("unknown-protocol") => {
                let host = feed.host();
                let message = format!("{host} publishes no feeds: {error}");
                error
                    .reworded(message)
                    .with_advice("that host declares no feed, or runs a release from before feeds")
            }
            _ => error,
        })
    }

    /// Reads the page after `position`, which goes to where that begins.
    pub(super) async fn read(
        &self,
        wanted: Wanted<'_>,
        position: &mut Position,
    ) -> Result<Page, Error> {
        let Wanted { feed, topic, .. } = wanted;
        let mut read = Read {
            protocol: feed.protocol().to_owned(),
            feed: feed.feed().to_owned(),
            topic: topic.to_owned(),
            cursors: Vec::from_iter(position.newest().cloned()),
            within_ms: (position.newest().is_none()).then_some(wanted.ago.as_millis() as u64),
            limit: Some(wanted.limit),
            bytes: Some(self.engine.limits.packet.payload_bytes as u64),
            depth: Some(self.engine.limits.packet.payload_depth as u64),
        };
        let mut page = self.read_in_turn(feed, &mut read, wanted.ago).await;
        let is_refused = matches!(&page, Err(error) if error.code() == Some(UNKNOWN_CURSOR))
            && position.newest().is_some();
        if is_refused {
            read.cursors = position.all();
            page = self.read_in_turn(feed, &mut read, wanted.ago).await;
        }
        let mut page: Page = page?;
        Position::check(&read.cursors, &page).map_err(|flaw| {
            let message =
                format!("{feed} answered a read with a page that cannot be right: {flaw}");
            Error::new(ErrorKind::InvalidAnswer, message)
        })?;
        if !self.engine.propagation.crosses(feed.host()) {
            page.withhold_traces();
        }
        if let Some(from) = position.turn_to(&page, is_refused) {
            tracing::warn!(
                %feed, ?topic, from,
                "diverged: the publisher has lost events that we had, as after a restore from a backup"
            );
        }
        Ok(page)
    }

    /// Makes a read at the pace that the publisher can take.
    ///
    /// The publisher counts `within-ms` back from the request's arrival. So a read that begins some
    /// time `ago` is made again until it has allowed for its own delay, and errs towards an earlier
    /// event.
    async fn read_in_turn(
        &self,
        feed: &FeedAddress,
        read: &mut Read,
        ago: Duration,
    ) -> Result<Page, Error> {
        let (started, mut allowed) = (Instant::now(), 0);
        let looks_back = matches!(read.within_ms, Some(1..));
        loop {
            self.paces.wait(feed.host()).await;
            let asked = Instant::now();
            if looks_back {
                read.within_ms = Some((ago + (asked - started)).as_millis() as u64 + allowed);
            }
            let page = self.call(feed, READ, read).await.inspect_err(|error| {
                if error.code() == Some("overloaded") {
                    self.paces.slow_down(feed.host(), asked);
                }
            })?;
            match asked.elapsed().as_millis() as u64 {
                took if !looks_back || took <= allowed => return Ok(page),
                took => allowed = took + took / 2,
            }
        }
    }

    /// Hands a hint to its watcher, at this replica or another.
    pub(crate) async fn hinted(&self, from: &HostName, hint: Hint) {
        let replicas = &self.engine.replicas;
        let replica = hint.id.split('-').next().unwrap_or_default();
        if replica == replicas.id() {
            self.deliver(from, hint);
        } else if let Ok(note) = serde_json::to_vec(&(from, &hint)) {
            _ = replicas.send_to(replica, HINT_TOPIC, note).await;
        }
    }

    fn deliver(&self, from: &HostName, hint: Hint) {
        let number = hint.id.split('-').nth(1).and_then(|text| text.parse().ok());
        let inbox = number.and_then(|number: u64| self.inboxes.lock().get(&number).cloned());
        if let Some(inbox) = inbox.filter(|inbox| inbox.feed.host() == from) {
            inbox.renewals.lock().hint(hint.topics);
            inbox.hinted.notify_one();
        }
    }

    /// From now on, takes the hints that reach other replicas.
    pub(super) fn hear_replicas(self: &Arc<Self>) {
        self.hears_replicas.call_once(|| {
            let remote = self.clone();
            self.engine.replicas.on_note(HINT_TOPIC, move |note| {
                if let Ok((from, hint)) = serde_json::from_slice(note) {
                    remote.deliver(&from, hint);
                }
            });
        });
    }
}
