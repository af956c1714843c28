//! What a host has done since it started, and how its peers are.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amorphos_core::{DropReason, HostName};
use parking_lot::Mutex;

use crate::{Error, ErrorKind, Host};

const BOUNDS_MICROS: [u64; 15] = [
    100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 10_000_000,
];

/// Counts since the host started. No key in it is chosen by another host.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// Packets sent to other hosts.
    pub packets_sent: u64,
    /// Packets taken from other hosts.
    pub packets_received: u64,
    /// Messages in the packets sent.
    pub messages_sent: u64,
    /// Messages in the packets taken.
    pub messages_received: u64,
    /// Messages dropped without an answer.
    pub dropped: BTreeMap<DropReason, u64>,
    /// Connections, packets and requests refused before any handler, by `error-code`.
    pub refused: BTreeMap<String, u64>,
    /// How long our calls took, however they ended.
    pub calls: Histogram,
    /// Our calls that ended in an error.
    pub calls_failed: BTreeMap<ErrorKind, u64>,
    /// Messages put in the outbox.
    pub sends_stored: u64,
    /// Messages that left the outbox answered.
    pub sends_answered: u64,
    /// Messages that became dead letters.
    pub sends_dead: u64,
    /// Requests running now.
    pub running: usize,
    /// Bytes queued in memory now.
    pub queued_bytes: usize,
    /// Every registered action.
    pub actions: Vec<ActionStats>,
}

/// One registered action.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ActionStats {
    /// Its protocol.
    pub protocol: String,
    /// Its service.
    pub service: String,
    /// Its name.
    pub action: String,
    /// Whether it is durable.
    pub durable: bool,
    /// How long its requests took, however they ended.
    pub requests: Histogram,
    /// Its requests that ended in a failure.
    pub failures: u64,
}

/// A distribution of times.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Histogram {
    /// How many there were.
    pub count: u64,
    /// Their sum.
    pub total: Duration,
    /// Rising bounds, each with how many were over the bound before it and within this one. The
    /// rest of `count` were over the last.
    pub buckets: Vec<(Duration, u64)>,
}

/// How things stand with one other host.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerStatus {
    /// Its name.
    pub host: HostName,
    /// The open links, the one in use first.
    pub links: Vec<LinkStatus>,
    /// Why it cannot be sent to. This clears when it can again.
    pub last_error: Option<Error>,
    /// How long ago it was heard from.
    pub last_heard: Option<Duration>,
    /// Messages sent to it.
    pub sent: u64,
    /// Messages taken from it.
    pub received: u64,
    /// Our calls that wait for its answer.
    pub calls: usize,
    /// Its requests that are running here.
    pub running: usize,
    /// Bytes queued for it in memory.
    pub queued_bytes: usize,
}

/// One link to a peer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LinkStatus {
    /// The connection protocol.
    pub protocol: String,
    /// Whether we opened it.
    pub dialled: bool,
    /// How long it has been open.
    pub age: Duration,
}

/// The live side of a [`Histogram`].
#[derive(Default)]
pub(crate) struct Timings {
    buckets: [AtomicU64; BOUNDS_MICROS.len() + 1],
    micros: AtomicU64,
}

impl Timings {
    pub(crate) fn record(&self, time: Duration) {
        let micros = u64::try_from(time.as_micros()).unwrap_or(u64::MAX);
        self.buckets[BOUNDS_MICROS.partition_point(|bound| *bound < micros)].fetch_add(1, Relaxed);
        self.micros.fetch_add(micros, Relaxed);
    }

    fn snapshot(&self) -> Histogram {
        let counts = self.buckets.each_ref().map(|bucket| bucket.load(Relaxed));
        Histogram {
            count: counts.iter().sum(),
            total: Duration::from_micros(self.micros.load(Relaxed)),
            buckets: BOUNDS_MICROS
                .map(Duration::from_micros)
                .into_iter()
                .zip(counts)
                .collect(),
        }
    }
}

/// The live side of [`Stats`].
#[derive(Default)]
pub(crate) struct Counters {
    packets_sent: AtomicU64,
    packets_received: AtomicU64,
    messages_sent: AtomicU64,
    messages_received: AtomicU64,
    dropped: Mutex<BTreeMap<DropReason, u64>>,
    refused: Mutex<BTreeMap<String, u64>>,
    calls: Timings,
    calls_failed: Mutex<BTreeMap<ErrorKind, u64>>,
    sends_stored: AtomicU64,
    sends_answered: AtomicU64,
    sends_dead: AtomicU64,
}

impl Counters {
    pub(crate) fn packet_sent(&self, messages: usize) {
        self.packets_sent.fetch_add(1, Relaxed);
        self.messages_sent.fetch_add(messages as u64, Relaxed);
    }

    pub(crate) fn packet_received(&self, messages: usize) {
        self.packets_received.fetch_add(1, Relaxed);
        self.messages_received.fetch_add(messages as u64, Relaxed);
    }

    pub(crate) fn dropped(&self, peer: &HostName, reason: DropReason) {
        tracing::debug!(%peer, reason = reason.as_str(), "dropped a message");
        *self.dropped.lock().entry(reason).or_default() += 1;
    }

    pub(crate) fn refused(&self, code: &str) {
        *self.refused.lock().entry(code.to_owned()).or_default() += 1;
    }

    pub(crate) fn call_ended(&self, time: Duration, error: Option<&Error>) {
        self.calls.record(time);
        if let Some(error) = error {
            *self.calls_failed.lock().entry(error.kind()).or_default() += 1;
        }
    }

    pub(crate) fn stored(&self, letters: usize) {
        self.sends_stored.fetch_add(letters as u64, Relaxed);
    }

    pub(crate) fn settled(&self, answered: usize, dead: usize) {
        self.sends_answered.fetch_add(answered as u64, Relaxed);
        self.sends_dead.fetch_add(dead as u64, Relaxed);
    }
}

impl Host {
    /// What the host has done since it started.
    pub fn stats(&self) -> Stats {
        let (counters, totals) = (&self.0.counters, &self.0.peers.totals);
        let actions = self.0.registry.actions().map(|action| ActionStats {
            protocol: action.protocol.to_string(),
            service: action.service.to_string(),
            action: action.action.to_string(),
            durable: action.durable,
            requests: action.timings.snapshot(),
            failures: action.failures.load(Relaxed),
        });
        Stats {
            packets_sent: counters.packets_sent.load(Relaxed),
            packets_received: counters.packets_received.load(Relaxed),
            messages_sent: counters.messages_sent.load(Relaxed),
            messages_received: counters.messages_received.load(Relaxed),
            dropped: counters.dropped.lock().clone(),
            refused: counters.refused.lock().clone(),
            calls: counters.calls.snapshot(),
            calls_failed: counters.calls_failed.lock().clone(),
            sends_stored: counters.sends_stored.load(Relaxed),
            sends_answered: counters.sends_answered.load(Relaxed),
            sends_dead: counters.sends_dead.load(Relaxed),
            running: totals.running.used(),
            queued_bytes: totals.queued.used(),
            actions: actions.collect(),
        }
    }

    /// The hosts dealt with lately, by name.
    pub fn peers(&self) -> Vec<PeerStatus> {
        let mut peers: Vec<_> = self
            .0
            .peers
            .all()
            .iter()
            .map(|peer| peer.status(self))
            .collect();
        peers.sort_by(|a, b| a.host.cmp(&b.host));
        peers
    }
}
