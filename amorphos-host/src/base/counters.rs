//! The live counts behind [`Stats`]. No key in them is chosen by another host.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amorphos_core::{DropReason, HostName};
use parking_lot::Mutex;

use super::stats::{ActionStats, Histogram, Stats};
use super::{Error, ErrorKind};

const BOUNDS_MICROS: [u64; 15] = [
    100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 10_000_000,
];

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

    pub(crate) fn snapshot(&self) -> Histogram {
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

    pub(crate) fn stored(&self, messages: usize) {
        self.sends_stored.fetch_add(messages as u64, Relaxed);
    }

    pub(crate) fn settled(&self, answered: usize, dead: usize) {
        self.sends_answered.fetch_add(answered as u64, Relaxed);
        self.sends_dead.fetch_add(dead as u64, Relaxed);
    }

    pub(crate) fn snapshot(
        &self,
        running: usize,
        queued_bytes: usize,
        actions: Vec<ActionStats>,
    ) -> Stats {
        Stats {
            packets_sent: self.packets_sent.load(Relaxed),
            packets_received: self.packets_received.load(Relaxed),
            messages_sent: self.messages_sent.load(Relaxed),
            messages_received: self.messages_received.load(Relaxed),
            dropped: self.dropped.lock().clone(),
            refused: self.refused.lock().clone(),
            calls: self.calls.snapshot(),
            calls_failed: self.calls_failed.lock().clone(),
            sends_stored: self.sends_stored.load(Relaxed),
            sends_answered: self.sends_answered.load(Relaxed),
            sends_dead: self.sends_dead.load(Relaxed),
            running,
            queued_bytes,
            actions,
        }
    }
}
