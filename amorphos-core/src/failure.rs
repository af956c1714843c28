//! Failures as they travel in answers. No valid JSON can hide one.

use std::borrow::Cow;
use std::fmt::{self, Write};

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

/// Why a request was not handled, as it travels in an answer. See "Failures" in `spec/core.md`.
///
/// `overloaded`, `unavailable` and `internal` are worth a retry. Every other code is final,
/// including those that a service makes up with [`Failure::new`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    code: Cow<'static, str>,
    reason: String,
}

impl Failure {
    /// A failure with a code of the service's own, and a reason meant for a person.
    pub fn new(code: impl Into<Cow<'static, str>>, reason: impl Into<String>) -> Self {
        Self {
            code: code.into(),
            reason: reason.into(),
        }
    }

    /// `invalid-payload`: the payload is not what the action takes.
    pub fn invalid_payload(reason: impl Into<String>) -> Self {
        Self::new("invalid-payload", reason)
    }

    /// `forbidden`: the sender may not do this.
    pub fn forbidden(reason: impl Into<String>) -> Self {
        Self::new("forbidden", reason)
    }

    /// `too-large`: something is past a limit, which the reason should name.
    pub fn too_large(reason: impl Into<String>) -> Self {
        Self::new("too-large", reason)
    }

    /// `overloaded`: there is too much to do just now.
    pub fn overloaded(reason: impl Into<String>) -> Self {
        Self::new("overloaded", reason)
    }

    /// `unavailable`: something that the action needs is down.
    pub fn unavailable(reason: impl Into<String>) -> Self {
        Self::new("unavailable", reason)
    }

    /// `internal`: the handler went wrong. It carries no details; log those.
    pub fn internal() -> Self {
        Self::new(
            "internal",
            "the handler failed; the details are in its host's log",
        )
    }

    /// The `error-code`.
    pub fn code(&self) -> &str {
        &self.code
    }

    /// The `error-reason`.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    /// Whether the same request may succeed later.
    pub fn is_retryable(&self) -> bool {
        matches!(self.code(), "overloaded" | "unavailable" | "internal")
    }

    /// The failure in an answer's payload. Nothing that is valid JSON may hide one, or a message
    /// that failed would count as delivered: not a repeated key, nor half of a surrogate pair.
    pub(crate) fn in_json(json: &str) -> Option<Self> {
        if !json.contains("error-code") && !json.contains("\\u00") {
            return None;
        }
        serde_json::Deserializer::from_str(json)
            .deserialize_map(FindFailure)
            .ok()?
    }
}

/// Control characters are escaped: the text may come from another host, and go to a log or terminal.
impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = self
            .code
            .chars()
            .chain(": ".chars())
            .chain(self.reason.chars());
        text.try_for_each(|c| match c.is_control() {
            true => write!(f, "{}", c.escape_debug()),
            false => f.write_char(c),
        })
    }
}

impl std::error::Error for Failure {}

impl From<crate::NameError> for Failure {
    fn from(error: crate::NameError) -> Self {
        Self::invalid_payload(error.to_string())
    }
}

struct FindFailure;

impl<'de> Visitor<'de> for FindFailure {
    type Value = Option<Failure>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let (mut code, mut reason) = (None, None);
        while let Some((Lossy(key), value)) = map.next_entry::<_, Option<&RawValue>>()? {
            let text = || {
                value.map(|raw| match raw.get() {
                    json if json.starts_with('"') => serde_json::from_str(json)
                        .map_or_else(|_| json.to_owned(), |Lossy(text)| text),
                    json => json.to_owned(),
                })
            };
            match key.as_str() {
                "error-code" => code = text().or(code),
                "error-reason" => reason = text().or(reason),
                _ => {}
            }
        }
        Ok(code.map(|code| Failure::new(code, reason.unwrap_or_default())))
    }
}

/// A JSON string, with a replacement for what is not Unicode.
struct Lossy(String);

impl<'de> Deserialize<'de> for Lossy {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_bytes(Self(String::new()))
    }
}

impl Visitor<'_> for Lossy {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Self, E> {
        Ok(Self(String::from_utf8_lossy(bytes).into_owned()))
    }
}
