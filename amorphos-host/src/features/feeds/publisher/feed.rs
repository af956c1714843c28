//! Declaring a feed: who may read it, and how long it keeps its events.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use amorphos_core::{Address, Failure, HostList, HostName, Payload, Request, Sender};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::base::opaque_debug;
use crate::features::feeds::wire::{LAST_NUMBER, READ};
use crate::rpc::Guard;

/// What an event counts towards a feed's size, beside its payload.
pub(super) const ROW_BYTES: u64 = 64;
/// Measuring a feed reads the size of every event. So it is done only after the feed has grown by
/// one part in this many of its limit, and then leaves room for as much again.
pub(super) const PARTS: u64 = 16;

type TopicGuard = Arc<dyn Fn(&HostName, &str) -> Result<(), Failure> + Send + Sync>;

/// A feed that this host publishes: any number of topics, each a log of events. Give it to
/// [`Protocol::feed`](crate::Protocol::feed).
///
/// Any host that we federate with may read it, unless [`allow`](Self::allow),
/// [`guard`](Self::guard) or a guard of its protocol says otherwise.
#[must_use]
pub struct Feed {
    name: String,
    allow: HostList,
    guards: Vec<TopicGuard>,
    keep: Keep,
}

opaque_debug!(Feed);

#[derive(Clone, Copy, Default)]
pub(super) struct Keep {
    pub(super) age: Option<Duration>,
    pub(super) count: Option<i64>,
    pub(super) bytes: Option<u64>,
}

impl Feed {
    /// A feed that keeps its events for ever. Its name is `[a-z]` words joined by `-`.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            allow: HostList::all(),
            guards: Vec::new(),
            keep: Keep::default(),
        }
    }

    /// Lets only this host itself and `hosts` read.
    pub fn allow(mut self, hosts: HostList) -> Self {
        self.allow = hosts;
        self
    }

    /// Checks the reader and the topic at every read, this host's own included. A follower tries
    /// again after a refusal, slowly.
    pub fn guard(
        mut self,
        guard: impl Fn(&HostName, &str) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self {
        self.guards.push(Arc::new(guard));
        self
    }

    /// Removes events once they are this old.
    pub fn keep_for(mut self, age: Duration) -> Self {
        self.keep.age = Some(age);
        self
    }

    /// Keeps only this many of each topic's latest events.
    pub fn keep_last(mut self, count: u64) -> Self {
        self.keep.count = Some(count.min(LAST_NUMBER).cast_signed());
        self
    }

    /// Keeps all topics together to this size, by removing the oldest events soon after others are
    /// published. An event counts as its payload and 64 bytes. The newest always stays.
    pub fn keep_bytes(mut self, bytes: u64) -> Self {
        self.keep.bytes = Some(bytes);
        self
    }
}

/// A feed within its protocol.
pub(crate) struct Declared {
    pub(crate) protocol: String,
    /// `protocol/feed`
    pub(crate) path: String,
    protocol_guards: Vec<Guard>,
    feed: Arc<Feed>,
    /// What this replica has published since it last asked, by `has_grown`, to have the feed measured.
    new_bytes: AtomicU64,
    pub(super) has_grown: Notify,
    /// Cancelled when the feed is removed or declared anew.
    pub(super) retired: CancellationToken,
}

impl Declared {
    pub(crate) fn new(protocol: &str, guards: &[Guard], feed: Arc<Feed>) -> Result<Self, String> {
        let Keep { age, count, bytes } = feed.keep;
        if age == Some(Duration::ZERO) || count == Some(0) || bytes == Some(0) {
            let name = &feed.name;
            return Err(format!("feed {name:?} would keep no event"));
        }
        Ok(Self {
            protocol: protocol.to_owned(),
            path: format!("{protocol}/{}", feed.name),
            protocol_guards: guards.to_vec(),
            feed,
            new_bytes: AtomicU64::new(0),
            has_grown: Notify::new(),
            retired: CancellationToken::new(),
        })
    }

    pub(crate) fn name(&self) -> &str {
        &self.feed.name
    }

    pub(super) fn keep(&self) -> Keep {
        self.feed.keep
    }

    /// Counts newly committed events towards its size.
    pub(super) fn grew(&self, events: u64, payload_bytes: u64) {
        let bytes = payload_bytes + events * ROW_BYTES;
        if let Some(limit) = self.keep().bytes
            && self.new_bytes.fetch_add(bytes, Relaxed) + bytes > limit / PARTS
        {
            self.new_bytes.store(0, Relaxed);
            self.has_grown.notify_one();
        }
    }

    /// Whether `reader` may read `topic` of this feed of ours.
    pub(crate) fn admit(&self, us: &HostName, reader: &Sender, topic: &str) -> Result<(), Failure> {
        let host = reader.host();
        if host != us && !self.feed.allow.contains(host) {
            let reason = format!("{us} does not let {host} read {}", self.path);
            return Err(Failure::forbidden(reason));
        }
        if !self.protocol_guards.is_empty() {
            let to = Address::new(us.clone(), &self.protocol, self.name(), READ);
            let payload = Payload::new(&serde_json::json!({"topic": topic}))?;
            let request = Request::new(reader.clone(), READ, to, payload);
            (self.protocol_guards.iter()).try_for_each(|guard| guard(&request))?;
        }
        (self.feed.guards.iter()).try_for_each(|guard| guard(host, topic))
    }
}
