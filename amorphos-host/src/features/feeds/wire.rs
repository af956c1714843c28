//! The messages of feeds, and their limits, as `spec/feeds.md` gives them.

use std::time::Duration;

use amorphos_core::{Failure, PacketLimits, Payload, TraceContext};
use serde::{Deserialize, Deserializer, Serialize};

pub(crate) const PROTOCOL: &str = "amorphos-feeds";
pub(crate) const VERSION: &str = "1.0.0";
/// The publisher's service.
pub(crate) const TOPICS: &str = "topics";
pub(crate) const READ: &str = "read";
pub(crate) const WATCH: &str = "watch";
pub(crate) const FOLLOWER: &str = "follower";
pub(crate) const HINT: &str = "hint";

pub(super) const UNKNOWN_CURSOR: &str = "unknown-cursor";
pub(super) const UNKNOWN_WATCH: &str = "unknown-watch";

pub(super) const TOPIC_BYTES: usize = 256;
/// For a tag, a mark and the id of a watch.
pub(super) const TOKEN_BYTES: usize = 64;
pub(super) const EVENTS_PER_READ: u64 = 1000;
pub(super) const CURSORS_PER_READ: usize = 128;
pub(super) const TOPICS_PER_WATCH: usize = 1000;
/// The largest integer that every JSON parser keeps exact.
pub(super) const LAST_NUMBER: u64 = (1 << 53) - 1;
/// How long a watch lasts unless it is renewed.
pub(super) const WATCH_LIFETIME: Duration = Duration::from_secs(90);

/// The most that an answer to a read adds to its events, and that an event adds to its payload.
pub(super) const PAGE_OVERHEAD: usize = 512;
pub(super) const EVENT_OVERHEAD: usize = 160;
/// How many levels deep a payload lies in that answer.
pub(super) const PAGE_DEPTH: usize = 3;

pub(super) fn check_topic(topic: &str) -> Result<(), Failure> {
    match topic.len() {
        0..=TOPIC_BYTES => Ok(()),
        bytes => Err(Failure::too_large(format!(
            "a topic has {TOPIC_BYTES} bytes at most, not {bytes}"
        ))),
    }
}

/// Takes `null` for a member that is left out.
fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    from: D,
) -> Result<T, D::Error> {
    Ok(Option::deserialize(from)?.unwrap_or_default())
}

/// The place after one event. The default is the place before the first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Cursor {
    pub(super) number: u64,
    #[serde(default, deserialize_with = "or_default")]
    pub(super) tag: String,
}

impl Cursor {
    pub(super) fn is_well_formed(&self) -> bool {
        self.number <= LAST_NUMBER && self.tag.len() <= TOKEN_BYTES
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Read {
    pub(super) protocol: String,
    pub(super) feed: String,
    #[serde(default, deserialize_with = "or_default")]
    pub(super) topic: String,
    /// Newest first.
    #[serde(default, deserialize_with = "or_default")]
    pub(super) cursors: Vec<Cursor>,
    /// In place of cursors: begin with what was published this lately.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) within_ms: Option<u64>,
    pub(super) limit: Option<u64>,
    pub(super) bytes: Option<u64>,
    pub(super) depth: Option<u64>,
}

/// The answer to a [`Read`].
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Page {
    /// The place that the events follow.
    pub(super) after: Cursor,
    /// Places before `after`, for a reader that gave none.
    #[serde(
        default,
        deserialize_with = "or_default",
        skip_serializing_if = "Vec::is_empty"
    )]
    pub(super) earlier: Vec<Cursor>,
    /// The first number still there, if the reader needed an earlier one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) expired: Option<u64>,
    pub(super) events: Vec<Entry>,
    /// The place after the events.
    pub(super) cursor: Cursor,
    pub(super) head: u64,
}

impl Page {
    pub(super) fn withhold_traces(&mut self) {
        for entry in &mut self.events {
            (entry.traceparent, entry.tracestate) = (None, None);
        }
    }

    /// Names as too large each event that would make this nest over `depth` levels deep.
    pub(super) fn withhold_deeper_than(&mut self, depth: usize) {
        let mut limits = PacketLimits::default();
        (limits.payload_bytes, limits.payload_depth) =
            (usize::MAX, depth.saturating_sub(PAGE_DEPTH));
        for entry in &mut self.events {
            if let Some(deep) = entry
                .payload
                .take_if(|payload| limits.check_payload(payload).is_err())
            {
                entry.too_large = Some(deep.as_str().len() as u64);
            }
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Entry {
    pub(super) number: u64,
    pub(super) tag: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) payload: Option<Payload>,
    #[serde(
        default,
        deserialize_with = "or_default",
        skip_serializing_if = "std::ops::Not::not"
    )]
    pub(super) erased: bool,
    /// With `erased`: this never had a payload, and tells that the event with this number is erased.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) erases: Option<u64>,
    /// The size of a payload that the reader has no room for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) too_large: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) traceparent: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) tracestate: Option<String>,
}

impl Entry {
    pub(super) fn trace(&self) -> Option<TraceContext> {
        let parent = self.traceparent.as_ref()?.parse().ok()?;
        Some(TraceContext::new(
            parent,
            self.tracestate.as_deref().unwrap_or(""),
        ))
    }

    pub(super) fn cursor(&self) -> Cursor {
        Cursor {
            number: self.number,
            tag: self.tag.clone(),
        }
    }
}

/// With `topics` it begins a watch, or ends one if there are none. With `mark` it renews one.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Watch {
    pub(super) protocol: String,
    pub(super) feed: String,
    pub(super) id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) topics: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) mark: Option<String>,
}

/// The answer to a [`Watch`].
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Watched {
    pub(super) mark: String,
    pub(super) seconds: u64,
    /// What differs from the answer with the last mark, or from an empty topic.
    pub(super) heads: Vec<Head>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Head {
    pub(super) topic: String,
    /// Left out if the watcher may not read the topic.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) cursor: Option<Cursor>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Hint {
    pub(super) id: String,
    pub(super) topics: Vec<String>,
}
