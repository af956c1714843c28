//! What a host has done since it started, and how its peers are.

use std::collections::BTreeMap;
use std::time::Duration;

use amorphos_core::{DropReason, HostName};

use super::{Error, ErrorKind};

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
    /// How long it has sent nothing since we asked it something. `None` if it has spoken since.
    pub unanswered_for: Option<Duration>,
    /// Whether we [keep a link to it](crate::Config::keep_linked).
    pub is_kept_linked: bool,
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
