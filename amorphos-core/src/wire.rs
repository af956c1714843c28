//! A message as it is read, before anything in it is checked. Both readers of packets give this.

use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

pub(crate) const OPEN: &str = r#"{"messages":["#;
pub(crate) const CLOSE: &str = "]}";

#[derive(Deserialize)]
pub(crate) struct WireSender<S> {
    pub(crate) host: S,
    pub(crate) protocol: S,
    pub(crate) service: S,
}

/// A request or an answer. A missing destination reads as empty, which routing then reports.
#[derive(Deserialize)]
pub(crate) struct WireMessage<'a, S> {
    pub(crate) sender: WireSender<S>,
    pub(crate) id: S,
    #[serde(rename = "reply-to")]
    pub(crate) reply_to: Option<S>,
    #[serde(rename = "reply_to")]
    pub(crate) reply_to_underscored: Option<S>,
    pub(crate) host: S,
    pub(crate) protocol: Option<S>,
    pub(crate) service: Option<S>,
    pub(crate) action: Option<S>,
    #[serde(borrow)]
    pub(crate) payload: Option<&'a RawValue>,
    /// Raw, so that one of the wrong type does not spoil its message.
    #[serde(borrow)]
    pub(crate) traceparent: Option<&'a RawValue>,
    #[serde(borrow)]
    pub(crate) tracestate: Option<&'a RawValue>,
    #[serde(rename = "timeout-ms", default, deserialize_with = "u32_or_none")]
    pub(crate) timeout_ms: Option<u32>,
}

/// A value of the wrong type or size does not spoil its message.
fn u32_or_none<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u32>, D::Error> {
    Ok(<&RawValue>::deserialize(from)?.get().parse().ok())
}
