//! Requests and answers, and their one written form.

use std::time::Duration;

use compact_str::{CompactString, ToCompactString};
use serde::Serialize;

use crate::{Address, HostName, Payload, TraceContext, TraceParent};

/// Who sent a message. The host of a received message is verified; the protocol and service are
/// that host's own word.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Sender {
    pub(crate) host: HostName,
    pub(crate) protocol: CompactString,
    pub(crate) service: CompactString,
}

impl Sender {
    /// A service of `host`.
    pub fn new(host: HostName, protocol: &str, service: &str) -> Self {
        Self {
            host,
            protocol: protocol.into(),
            service: service.into(),
        }
    }

    /// The sending host.
    pub fn host(&self) -> &HostName {
        &self.host
    }

    /// The sending protocol.
    pub fn protocol(&self) -> &str {
        &self.protocol
    }

    /// The sending service.
    pub fn service(&self) -> &str {
        &self.service
    }

    fn parts(&self) -> [&str; 3] {
        [self.host.as_str(), &self.protocol, &self.service]
    }
}

/// A request message. See "Messages" in `spec/core.md`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub(crate) sender: Sender,
    pub(crate) id: CompactString,
    pub(crate) to: Address,
    pub(crate) payload: Payload,
    /// Boxed, since few have one.
    pub(crate) trace: Option<Box<TraceContext>>,
    pub(crate) timeout_ms: Option<u32>,
}

impl Request {
    /// A request whose `id` is unique among those of the sending host.
    pub fn new(sender: Sender, id: &str, to: Address, payload: Payload) -> Self {
        Self {
            sender,
            id: id.into(),
            to,
            payload,
            trace: None,
            timeout_ms: None,
        }
    }

    /// Who sent it.
    pub fn sender(&self) -> &Sender {
        &self.sender
    }

    /// The id, which is the same each time a request is sent again.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Where it goes, spelt as the sender spelt it.
    pub fn to(&self) -> &Address {
        &self.to
    }

    /// The body.
    pub fn payload(&self) -> &Payload {
        &self.payload
    }

    /// The span that it was made in, if its sender says so.
    pub fn traceparent(&self) -> Option<TraceParent> {
        self.trace_context().map(TraceContext::parent)
    }

    /// Sets or removes the span that it was made in. Within one trace, its `tracestate` stays.
    pub fn set_traceparent(&mut self, parent: Option<TraceParent>) {
        let old = self.trace.take();
        self.set_trace_context(parent.map(|parent| {
            let old = old.filter(|old| old.parent().trace_id() == parent.trace_id());
            TraceContext::new(
                parent,
                old.as_ref().and_then(|old| old.state()).unwrap_or(""),
            )
        }));
    }

    /// Its [`traceparent`](Self::traceparent) together with its `tracestate`.
    pub fn trace_context(&self) -> Option<&TraceContext> {
        self.trace.as_deref()
    }

    /// Sets or removes both.
    pub fn set_trace_context(&mut self, context: Option<TraceContext>) {
        self.trace = context.map(Box::new);
    }

    /// How long its sender was still going to wait for the answer when it left, if it says so.
    pub fn timeout(&self) -> Option<Duration> {
        self.timeout_ms.map(|ms| Duration::from_millis(ms.into()))
    }

    /// Sets or removes how long its sender will wait. That is rounded up to a millisecond, and left
    /// out if it is over 49 days.
    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        let round_up = |timeout: Duration| timeout.saturating_add(Duration::from_nanos(999_999));
        self.timeout_ms = timeout.and_then(|time| round_up(time).as_millis().try_into().ok());
    }

    /// The answer to this request as it stands in a packet, with an `id` of the answering host's.
    pub fn answer(&self, id: &str, payload: &Payload) -> String {
        let (from, back) = (self.to.parts(), self.sender.parts());
        let [host, protocol, service] = back;
        let to = [host, protocol, service, from[3]];
        encode([from[0], from[1], from[2]], id, Some(&self.id), to, payload)
    }

    /// The message as it stands in a packet.
    pub fn to_json(&self) -> String {
        let mut json = encode(
            self.sender.parts(),
            &self.id,
            None,
            self.to.parts(),
            &self.payload,
        );
        if let Some(trace) = &self.trace {
            json.pop();
            json += &format!(r#","traceparent":"{}""#, trace.parent());
            if let Some(state) = trace.state() {
                push_field(&mut json, r#","tracestate":"#, state);
            }
            json.push('}');
        }
        if let Some(ms) = self.timeout_ms {
            json.pop();
            json.extend([r#","timeout-ms":"#, &ms.to_compact_string(), "}"]);
        }
        json
    }
}

/// An answer message. See "Messages" in `spec/core.md`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    pub(crate) sender: Sender,
    pub(crate) id: CompactString,
    pub(crate) reply_to: CompactString,
    pub(crate) to: Address,
    pub(crate) payload: Payload,
}

impl Answer {
    /// Who sent it.
    pub fn sender(&self) -> &Sender {
        &self.sender
    }

    /// The id of the request that it answers.
    pub fn reply_to(&self) -> &str {
        &self.reply_to
    }

    /// The body.
    pub fn payload(&self) -> &Payload {
        &self.payload
    }

    /// The message as it stands in a packet.
    pub fn to_json(&self) -> String {
        encode(
            self.sender.parts(),
            &self.id,
            Some(&self.reply_to),
            self.to.parts(),
            &self.payload,
        )
    }
}

fn encode(
    sender: [&str; 3],
    id: &str,
    reply_to: Option<&str>,
    [host, protocol, service, action]: [&str; 4],
    payload: &Payload,
) -> String {
    let mut json = String::with_capacity(payload.as_str().len() + 320);
    push_field(&mut json, r#"{"sender":{"host":"#, sender[0]);
    push_field(&mut json, r#","protocol":"#, sender[1]);
    push_field(&mut json, r#","service":"#, sender[2]);
    push_field(&mut json, r#"},"id":"#, id);
    if let Some(reply_to) = reply_to {
        push_field(&mut json, r#","reply-to":"#, reply_to);
    }
    push_field(&mut json, r#","host":"#, host);
    push_field(&mut json, r#","protocol":"#, protocol);
    push_field(&mut json, r#","service":"#, service);
    push_field(&mut json, r#","action":"#, action);
    json.push_str(r#","payload":"#);
    json.push_str(payload.as_str());
    json.push('}');
    json
}

/// Every message passes here, so the keys are spared serde's escaping.
#[inline(always)]
fn push_field(json: &mut String, key: &str, value: &str) {
    json.push_str(key);
    if crate::escapes::first_escape(value).is_some() {
        json.push_str(&serde_json::Value::from(value).to_string());
    } else {
        json.push('"');
        json.push_str(value);
        json.push('"');
    }
}
