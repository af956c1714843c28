//! Keeps up the watches on one feed as [`Renewals`] says, and reports which topics may have more.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::Remote;
use super::remote::Inbox;
use super::renewals::{Ask, News, Renewals};
use crate::base::{Error, ErrorKind};
use crate::features::feeds::FeedAddress;
use crate::features::feeds::wire::{UNKNOWN_WATCH, WATCH, Watch, Watched};
use crate::peer::Peer;

const REQUESTS_AT_ONCE: usize = 8;
/// A watch that is refused as `overloaded` this often in a row, which takes half a minute, is taken
/// to have no room at the publisher.
const REFUSALS_FOR_ROOM: u32 = 8;

pub(super) struct Watcher {
    remote: Arc<Remote>,
    number: u64,
    inbox: Arc<Inbox>,
    asking: FuturesUnordered<BoxFuture<'static, (u64, Result<Watched, Error>)>>,
    /// Held, so that its link comes back by itself.
    peer: Option<(Arc<Peer>, watch::Receiver<()>)>,
    /// Why the feed cannot be read, by the watch that found out.
    troubles: BTreeMap<u64, Error>,
}

/// Ends at `deadline`, or never.
pub(super) async fn reach(deadline: Option<Instant>) {
    match deadline {
        Some(at) => sleep_until(at).await,
        None => std::future::pending().await,
    }
}

impl Watcher {
    pub(super) fn new(remote: &Arc<Remote>, feed: FeedAddress) -> Self {
        remote.hear_replicas();
        let inbox = Arc::new(Inbox {
            feed,
            renewals: Renewals::new(remote.engine.limits.packet.payload_bytes).into(),
            hinted: Default::default(),
        });
        let number = remote.next_inbox.fetch_add(1, Relaxed);
        remote.inboxes.lock().insert(number, inbox.clone());
        Self {
            remote: remote.clone(),
            number,
            inbox,
            asking: FuturesUnordered::new(),
            peer: None,
            troubles: BTreeMap::new(),
        }
    }

    pub(super) fn add(&self, topic: &str) {
        self.inbox.renewals.lock().add(topic, Instant::now());
    }

    pub(super) fn remove(&self, topic: &str) {
        self.inbox.renewals.lock().remove(topic, Instant::now());
    }

    /// Finds out soon whether the publisher is still there. With `insist`, even if it was not.
    pub(super) fn check(&self, insist: bool) {
        self.inbox.renewals.lock().check(insist, Instant::now());
    }

    pub(super) fn trouble(&self) -> Option<&Error> {
        self.troubles.values().next()
    }

    fn request(&self, group: u64, ask: Ask) -> Watch {
        let (topics, mark) = match ask {
            Ask::Begin(topics) => (Some(topics), None),
            Ask::Renew(mark) => (None, Some(mark)),
        };
        let replica = self.remote.engine.replicas.id();
        Watch {
            protocol: self.inbox.feed.protocol().to_owned(),
            feed: self.inbox.feed.feed().to_owned(),
            id: format!("{replica}-{}-{group}", self.number),
            topics,
            mark,
        }
    }

    /// Sends the requests that are due, and gives the time of the next.
    fn ask(&mut self) -> Option<Instant> {
        if self.peer.is_none() {
            let peer = self.remote.engine.peers.enter(self.inbox.feed.host());
            self.peer = peer
                .ok()
                .map(|peer| (peer.clone(), peer.linked.subscribe()));
        }
        let mut renewals = self.inbox.renewals.lock();
        while self.asking.len() < REQUESTS_AT_ONCE {
            let Some((group, ask)) = renewals.next(Instant::now()) else {
                return renewals.deadline();
            };
            let (remote, inbox) = (self.remote.clone(), self.inbox.clone());
            let request = self.request(group, ask);
            self.asking.push(Box::pin(async move {
                (group, remote.call(&inbox.feed, WATCH, &request).await)
            }));
        }
        None
    }

    /// Waits for a hint or an answer. Nothing is lost if this is cancelled.
    pub(super) async fn next(&mut self) -> Vec<News> {
        loop {
            let deadline = self.ask();
            let is_idle = self.asking.is_empty();
            let linked = async {
                match &mut self.peer {
                    Some((_, linked)) if is_idle => _ = linked.changed().await,
                    _ => std::future::pending().await,
                }
            };
            tokio::select! {
                Some((group, answer)) = self.asking.next() => return self.take(group, answer),
                () = self.inbox.hinted.notified() => return self.inbox.renewals.lock().take_hinted(),
                () = linked => self.check(true),
                () = reach(deadline) => {}
            }
        }
    }

    fn take(&mut self, group: u64, answer: Result<Watched, Error>) -> Vec<News> {
        let (mut renewals, now) = (self.inbox.renewals.lock(), Instant::now());
        self.troubles.remove(&group);
        let error = match answer {
            Ok(answer) => return renewals.answered(group, answer, now),
            Err(error) => error,
        };
        // A link that this very request opened is no reason to try again early.
        if let Some((_, linked)) = &mut self.peer {
            linked.mark_unchanged();
        }
        let code = error.code().filter(|_| error.kind() == ErrorKind::Failed);
        if (code == Some(UNKNOWN_WATCH) && renewals.forgotten(group, now))
            || (code == Some("too-large") && renewals.split(group, now))
        {
            return Vec::new();
        }
        match (code, renewals.failed(group, now)) {
            // Reading its topics instead would only add to the publisher's load.
            (Some("overloaded"), (_, ..REFUSALS_FOR_ROOM)) => {}
            // Reads may work where a watch does not, and each topic learns its own refusal.
            (Some("overloaded" | "forbidden"), (topics, _)) => return topics,
            (_, (_, 0)) => {}
            _ => _ = self.troubles.insert(group, error),
        }
        Vec::new()
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.remote.inboxes.lock().remove(&self.number);
        let groups = self.inbox.renewals.lock().ids();
        for group in groups.into_iter().filter(|_| self.troubles.is_empty()) {
            let end = self.request(group, Ask::Begin(Vec::new()));
            _ = self
                .remote
                .engine
                .notify(None, Remote::address(&self.inbox.feed, WATCH), &end);
        }
    }
}
