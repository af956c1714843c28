//! Packets and their limits. Each message is judged alone, and none passes with a forged sender.

use std::fmt;
use std::marker::PhantomData;

use compact_str::CompactString;
use serde::Deserialize;
use serde::de::{Deserializer, IgnoredAny, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::wire::{CLOSE, OPEN, WireMessage};
use crate::{Address, Answer, Failure, HostName, Payload, Request, Sender};

/// How large a packet and its parts may be.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PacketLimits {
    /// Bytes in a packet: 1 MiB, which is what nginx lets through by default.
    pub packet_bytes: usize,
    /// Messages in a packet: 1,024.
    pub packet_messages: usize,
    /// Bytes in a payload: 512 KiB.
    pub payload_bytes: usize,
    /// Levels of nesting in a payload: 64.
    pub payload_depth: usize,
    /// Bytes in a message id: 256.
    pub id_bytes: usize,
    /// Bytes in a protocol, service or action name: 128.
    pub name_bytes: usize,
}

impl Default for PacketLimits {
    fn default() -> Self {
        Self {
            packet_bytes: 1 << 20,
            packet_messages: 1024,
            payload_bytes: 512 << 10,
            payload_depth: 64,
            id_bytes: 256,
            name_bytes: 128,
        }
    }
}

impl PacketLimits {
    /// Checks a payload's size and depth. The failure names the limit.
    pub fn check_payload(&self, payload: &Payload) -> Result<(), Failure> {
        within(
            "the payload",
            payload.as_str(),
            "payload-bytes",
            self.payload_bytes,
        )?;
        if payload.is_deeper_than(self.payload_depth) {
            let limit = self.payload_depth;
            let reason =
                format!("the payload nests deeper than the limit payload-depth of {limit}");
            return Err(Failure::too_large(reason));
        }
        Ok(())
    }

    /// Checks a request's id, names and payload. The failure names the limit.
    pub fn check_request(&self, request: &Request) -> Result<(), Failure> {
        within("the id", &request.id, "id-bytes", self.id_bytes)?;
        let (sender, to) = (&request.sender, &request.to);
        for name in [
            &sender.protocol,
            &sender.service,
            &to.protocol,
            &to.service,
            &to.action,
        ] {
            within("a name", name, "name-bytes", self.name_bytes)?;
        }
        self.check_payload(&request.payload)
    }
}

fn within(what: &str, text: &str, limit_name: &str, limit: usize) -> Result<(), Failure> {
    match text.len() {
        size if size <= limit => Ok(()),
        size => Err(Failure::too_large(format!(
            "{what} has {size} bytes, over the limit {limit_name} of {limit}"
        ))),
    }
}

/// Why a whole packet is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PacketError {
    /// It is not a JSON object with an array `messages`.
    #[error("not a packet: {0}")]
    Malformed(String),
    /// It has more bytes than the limit given.
    #[error("the packet is over the limit packet-bytes of {0}")]
    TooManyBytes(usize),
    /// It has more messages than the limit given.
    #[error("the packet is over the limit packet-messages of {0}")]
    TooManyMessages(usize),
}

/// Why a message was dropped without an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum DropReason {
    /// It lacks what an answer would need, or a field has the wrong type.
    Malformed,
    /// `sender.host` is not the host that the connection authenticated.
    ForgedSender,
    /// `host` is not this host.
    WrongHost,
    /// It answers nothing that is awaited from its sender.
    UnexpectedAnswer,
    /// There was no room or no link for its answer.
    Undeliverable,
}

impl DropReason {
    /// A short name, fit for a metric's label.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::ForgedSender => "forged-sender",
            Self::WrongHost => "wrong-host",
            Self::UnexpectedAnswer => "unexpected-answer",
            Self::Undeliverable => "undeliverable",
        }
    }
}

/// What became of one message in a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Received {
    /// A request to route.
    Request(Request),
    /// An answer for whoever waits. If its payload was unacceptable, a failure stands in for it.
    Answer(Answer),
    /// A request to answer with this failure, unrouted.
    Refused(Request, Failure),
    /// A message to count and forget.
    Dropped(DropReason),
}

/// A packet on its way out: `{"messages": […]}`. See "Packets" in `spec/core.md`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet(String);

impl Packet {
    /// The bytes that a packet has besides its messages and the commas between them.
    pub const OVERHEAD: usize = OPEN.len() + CLOSE.len();

    /// Joins messages that are already JSON, as [`Request::to_json`] gives them.
    pub fn from_messages<'a>(messages: impl IntoIterator<Item = &'a str, IntoIter: Clone>) -> Self {
        let messages = messages.into_iter();
        let size: usize = messages.clone().map(|message| message.len() + 1).sum();
        let mut json = String::with_capacity(size + Self::OVERHEAD);
        json.push_str(OPEN);
        for (index, message) in messages.enumerate() {
            json.extend([if index == 0 { "" } else { "," }, message]);
        }
        json.push_str(CLOSE);
        Self(json)
    }

    /// The JSON text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The JSON text, owned.
    pub fn into_string(self) -> String {
        self.0
    }

    /// Reads a packet that came over a connection from the authenticated host `from` to our host
    /// `to`. Each message is judged alone, so a bad one does not affect its neighbours.
    pub fn read(
        json: &str,
        from: &HostName,
        to: &HostName,
        limits: &PacketLimits,
    ) -> Result<Vec<Received>, PacketError> {
        if json.len() > limits.packet_bytes {
            return Err(PacketError::TooManyBytes(limits.packet_bytes));
        }
        if !json.trim_ascii_start().starts_with('{') {
            return Err(PacketError::Malformed("expected a JSON object".into()));
        }
        let judge = |message: WireMessage<'_, &str>| message.judge(from, to, limits);
        if let Some(read) = crate::compact::read(json, limits.packet_messages, judge) {
            return Ok(read);
        }
        let judge = |message: WireMessage<'_, CompactString>| message.judge(from, to, limits);
        // One pass does for a sound packet. Any other is cut into messages first.
        match messages(json, limits.packet_messages, judge) {
            Err(PacketError::Malformed(_)) => {
                messages(json, limits.packet_messages, |raw: &RawValue| {
                    serde_json::from_str(raw.get())
                        .map_or(Received::Dropped(DropReason::Malformed), judge)
                })
            }
            read => read,
        }
    }
}

/// Reads the array `messages` as `T`s, holding at most `limit` of them.
fn messages<'de, T: Deserialize<'de>>(
    json: &'de str,
    limit: usize,
    judge: impl Fn(T) -> Received,
) -> Result<Vec<Received>, PacketError> {
    let mut reader = Reader {
        limit,
        judge,
        read: None,
        over: false,
        item: PhantomData,
    };
    let mut deserializer = serde_json::Deserializer::from_str(json);
    let outcome = deserializer
        .deserialize_map(&mut reader)
        .and_then(|()| deserializer.end());
    match (outcome, reader.read) {
        (Err(error), _) => Err(PacketError::Malformed(error.to_string())),
        _ if reader.over => Err(PacketError::TooManyMessages(limit)),
        (_, Some(read)) => Ok(read),
        (_, None) => Err(PacketError::Malformed("it has no `messages`".into())),
    }
}

struct Reader<T, F> {
    limit: usize,
    judge: F,
    read: Option<Vec<Received>>,
    over: bool,
    item: PhantomData<T>,
}

impl<'de, T: Deserialize<'de>, F: Fn(T) -> Received> Visitor<'de> for &mut Reader<T, F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array of messages")
    }

    fn visit_map<A: serde::de::MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(key) = map.next_key::<CompactString>()? {
            match key.as_str() {
                "messages" if self.read.is_none() => map.next_value_seed(&mut *self)?,
                "messages" => return Err(serde::de::Error::duplicate_field("messages")),
                _ => _ = map.next_value::<IgnoredAny>()?,
            }
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let read = self.read.insert(Vec::new());
        while read.len() < self.limit {
            let Some(item) = items.next_element()? else {
                return Ok(());
            };
            read.push((self.judge)(item));
        }
        while items.next_element::<IgnoredAny>()?.is_some() {
            self.over = true;
        }
        Ok(())
    }
}

impl<'de, T: Deserialize<'de>, F: Fn(T) -> Received> serde::de::DeserializeSeed<'de>
    for &mut Reader<T, F>
{
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_seq(self)
    }
}

impl<S: AsRef<str> + Into<CompactString> + Default> WireMessage<'_, S> {
    fn judge(self, from: &HostName, us: &HostName, limits: &PacketLimits) -> Received {
        if !from.is_spelt(self.sender.host.as_ref()) {
            return Received::Dropped(DropReason::ForgedSender);
        }
        if !us.is_spelt(self.host.as_ref()) {
            return Received::Dropped(DropReason::WrongHost);
        }

        let sender = Sender {
            host: from.clone(),
            protocol: self.sender.protocol.into(),
            service: self.sender.service.into(),
        };
        let to = Address {
            host: us.clone(),
            protocol: self.protocol.unwrap_or_default().into(),
            service: self.service.unwrap_or_default().into(),
            action: self.action.unwrap_or_default().into(),
        };
        let id = self.id.into();
        let payload = match self.payload {
            Some(raw) => Payload::from_json(raw.get()),
            None => Err(Failure::invalid_payload("the message has no payload")),
        };
        if let Some(reply_to) = self.reply_to.or(self.reply_to_underscored) {
            let payload = payload
                .and_then(|payload| limits.check_payload(&payload).map(|()| payload))
                .unwrap_or_else(|failure| {
                    let reason = format!("the answer was refused on arrival: {}", failure.reason());
                    Failure::new(failure.code().to_owned(), reason).to_payload()
                });
            return Received::Answer(Answer {
                sender,
                id,
                reply_to: reply_to.into(),
                to,
                payload,
            });
        }
        let (payload, fault) = match payload {
            Ok(payload) => (payload, None),
            Err(failure) => (Payload::default(), Some(failure)),
        };
        let trace = self.traceparent.and_then(|raw| {
            let parent = raw.get().trim_matches('"').parse().ok()?;
            let state = self
                .tracestate
                .and_then(|raw| serde_json::from_str::<String>(raw.get()).ok());
            Some(crate::TraceContext::new(parent, &state.unwrap_or_default()))
        });
        let request = Request {
            sender,
            id,
            to,
            payload,
            trace: trace.map(Box::new),
            timeout_ms: self.timeout_ms,
        };
        match fault.or_else(|| limits.check_request(&request).err()) {
            Some(failure) => Received::Refused(request, failure),
            None => Received::Request(request),
        }
    }
}
