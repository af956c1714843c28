//! A short cut for packets that are written exactly as we write them, which nearly all are.
//!
//! It knows one layout: our order of keys, no white space, and no escapes outside the payload. At
//! anything else it gives up, and the general reader decides.

use serde_json::value::RawValue;

use crate::escapes::first_escape;
use crate::wire::{CLOSE, OPEN, WireMessage, WireSender};

/// The messages of `packet`, each passed through `judge`, if it has the layout and at most `limit`.
pub(crate) fn read<'a, T>(
    packet: &'a str,
    limit: usize,
    judge: impl Fn(WireMessage<'a, &'a str>) -> T,
) -> Option<Vec<T>> {
    let mut rest = Rest(packet.strip_prefix(OPEN)?);
    let mut read = Vec::with_capacity(limit.min(packet.len() / 256 + 1));
    while read.len() < limit {
        read.push(judge(rest.message()?));
        if rest.0 == CLOSE {
            return Some(read);
        }
        rest.skip(",")?;
    }
    None
}

struct Rest<'a>(&'a str);

impl<'a> Rest<'a> {
    #[inline(always)]
    fn skip(&mut self, literal: &str) -> Option<()> {
        self.0 = self.0.strip_prefix(literal)?;
        Some(())
    }

    /// The string after `key`, which includes the opening quote.
    #[inline(always)]
    fn text(&mut self, key: &str) -> Option<&'a str> {
        let rest = self.0.strip_prefix(key)?;
        let (text, rest) = rest.split_at(first_escape(rest)?);
        self.0 = rest.strip_prefix('"')?;
        Some(text)
    }

    fn message(&mut self) -> Option<WireMessage<'a, &'a str>> {
        let sender = WireSender {
            host: self.text(r#"{"sender":{"host":""#)?,
            protocol: self.text(r#","protocol":""#)?,
            service: self.text(r#","service":""#)?,
        };
        Some(WireMessage {
            sender,
            id: self.text(r#"},"id":""#)?,
            reply_to: self.text(r#","reply-to":""#),
            reply_to_underscored: None,
            host: self.text(r#","host":""#)?,
            protocol: Some(self.text(r#","protocol":""#)?),
            service: Some(self.text(r#","service":""#)?),
            action: Some(self.text(r#","action":""#)?),
            payload: Some(self.payload()?),
            traceparent: None,
            tracestate: None,
            timeout_ms: self.timeout_and_end()?,
        })
    }

    fn payload(&mut self) -> Option<&'a RawValue> {
        self.skip(r#","payload":"#)?;
        let mut values = serde_json::Deserializer::from_str(self.0).into_iter();
        let payload = self.0.starts_with('{').then(|| values.next()?.ok())??;
        self.0 = &self.0[values.byte_offset()..];
        Some(payload)
    }

    /// Reads to the end of the message, and gives its `timeout-ms` if it has one.
    fn timeout_and_end(&mut self) -> Option<Option<u32>> {
        let mut timeout = None;
        if self.skip(r#","timeout-ms":"#).is_some() {
            let digits = self.0.bytes().take_while(u8::is_ascii_digit).count();
            let (number, rest) = self.0.split_at(digits);
            // JSON has no leading zeros.
            (!number.starts_with('0')).then_some(())?;
            (timeout, self.0) = (Some(number.parse().ok()?), rest);
        }
        self.skip("}").map(|()| timeout)
    }
}
