//! What the reader of a stream and its owner say to each other. See `spec/streams.md`.

use std::time::Duration;

use amorphos_core::{Address, HostName, Payload};
use serde::{Deserialize, Serialize};

pub(super) const PROTOCOL: &str = "amorphos-streams";
pub(super) const SERVICE: &str = "streams";
pub(super) const OPEN: &str = "open";
pub(super) const PULL: &str = "pull";
pub(super) const CLOSE: &str = "close";

/// Either side gives a stream up when it has not heard from the other for this long.
pub(super) const SILENCE: Duration = Duration::from_secs(50);
/// The longest that the owner keeps a pull waiting for items.
pub(super) const LONGEST_HOLD: Duration = Duration::from_secs(5);
/// The size of a full part. A larger item is a part by itself.
pub(super) const PART_BYTES: usize = 64 << 10;
/// The most pulls that a reader has under way.
pub(super) const MOST_PULLS: usize = 32;

pub(super) fn address(owner: &HostName, action: &str) -> Address {
    Address::new(owner.clone(), PROTOCOL, SERVICE, action)
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Open {
    /// The reader chooses it, so that it can close a stream whose `open` has had no answer.
    pub(super) id: String,
    pub(super) protocol: String,
    pub(super) service: String,
    pub(super) action: String,
    pub(super) payload: Payload,
    /// The largest answer that the reader takes.
    pub(super) payload_bytes: Option<usize>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Opened {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) replica: Option<String>,
    /// The action's own failure, which is kept apart from a failure of `open` itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) failure: Option<Payload>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Pull {
    pub(super) id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) replica: Option<String>,
    /// The part that is wanted. Without one, the pull only says that the reader is still there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) part: Option<u64>,
    /// How many parts the reader has had.
    pub(super) had: u64,
    /// How many bytes it has room for after those.
    pub(super) room: usize,
}

/// The answer to a pull.
#[derive(Deserialize)]
pub(super) struct Part<A> {
    pub(super) items: Vec<A>,
    /// The part is full, so more items are likely to be waiting.
    #[serde(default)]
    pub(super) more: bool,
    #[serde(default)]
    pub(super) end: bool,
    pub(super) failure: Option<Payload>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Close {
    pub(super) id: String,
}
