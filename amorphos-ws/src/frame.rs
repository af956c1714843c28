//! Phoenix Channels frames, `[join_ref, ref, topic, event, payload]`, without I/O.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::{Value, json};

/// Text that is not a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a [join_ref, ref, topic, event, payload] frame: {0}")]
pub struct Malformed(&'static str);

/// One frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// The `ref` of the join that the frame belongs to.
    pub join_ref: Option<Cow<'a, str>>,
    /// Set by a sender that wants a reply.
    pub reference: Option<Cow<'a, str>>,
    /// The channel.
    pub topic: Cow<'a, str>,
    /// What kind of frame it is.
    pub event: Cow<'a, str>,
    /// The text where the payload stands. It is left to its reader to check that this is JSON, so
    /// that a packet is gone through once.
    pub payload: &'a str,
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// Takes one element and its comma off the front of `rest`.
fn element<'a, T: Deserialize<'a>>(
    rest: &mut &'a str,
    problem: &'static str,
) -> Result<T, Malformed> {
    let mut values = serde_json::Deserializer::from_str(rest).into_iter();
    let value = values
        .next()
        .and_then(Result::ok)
        .ok_or(Malformed(problem))?;
    let after = rest[values.byte_offset()..].trim_ascii_start();
    *rest = after
        .strip_prefix(',')
        .ok_or(Malformed("too few elements"))?;
    Ok(value)
}

impl<'a> Frame<'a> {
    /// Reads the text of a WebSocket message.
    pub fn decode(text: &'a str) -> Result<Self, Malformed> {
        let inside = text
            .trim_ascii()
            .strip_prefix('[')
            .and_then(|text| text.strip_suffix(']'));
        let mut rest = inside.ok_or(Malformed("not an array"))?;
        let mut reference = || element::<Option<Text<'a>>>(&mut rest, "a ref is a string or null");
        let (join_ref, reference) = (
            reference()?.map(|text| text.0),
            reference()?.map(|text| text.0),
        );
        let Text(topic) = element(&mut rest, "the topic is a string")?;
        let Text(event) = element(&mut rest, "the event is a string")?;
        Ok(Self {
            join_ref,
            reference,
            topic,
            event,
            payload: rest.trim_ascii(),
        })
    }

    /// The text of its WebSocket message.
    pub fn encode(&self) -> String {
        let mut head = json!([self.join_ref, self.reference, self.topic, self.event]).to_string();
        head.pop();
        [&head, ",", self.payload, "]"].concat()
    }

    /// The payload, for the small ones that are not packets.
    pub(crate) fn value(&self) -> Result<Value, Malformed> {
        serde_json::from_str(self.payload)
            .map_err(|_| Malformed("the payload is not one JSON value"))
    }

    fn reply(&self, status: &str, response: &Value) -> String {
        let payload = json!({"status": status, "response": response}).to_string();
        Frame {
            event: "phx_reply".into(),
            payload: &payload,
            ..self.clone()
        }
        .encode()
    }

    pub(crate) fn ok(&self) -> String {
        self.reply("ok", &json!({}))
    }

    pub(crate) fn error(&self, code: &str, reason: &str) -> String {
        self.reply("error", &json!({"reason": reason, "error-code": code}))
    }

    pub(crate) fn is_heartbeat(&self) -> bool {
        self.topic == "phoenix" && self.event == "heartbeat"
    }

    /// What a frame for a topic that is not joined gets. A reply is never replied to.
    pub(crate) fn reply_unjoined(&self) -> Option<String> {
        match &*self.event {
            _ if self.is_heartbeat() => Some(self.ok()),
            "phx_leave" => Some(self.ok()),
            "phx_reply" | "phx_close" | "phx_error" => None,
            _ => Some(self.reply("error", &json!({"reason": "unmatched topic"}))),
        }
    }
}
