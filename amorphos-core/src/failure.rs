use std::borrow::Cow;
use std::fmt::{self, Write};

use serde::Serialize;

use crate::Payload;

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

    /// The payload that carries this failure. A reason of more than 1,024 characters is cut, so
    /// that one which quotes its input still fits in a packet.
    pub fn to_payload(&self) -> Payload {
        #[derive(Serialize)]
        #[serde(rename_all = "kebab-case")]
        struct Wire<'a> {
            status: &'a str,
            error_code: &'a str,
            error_reason: &'a str,
        }
        let end = self
            .reason
            .char_indices()
            .nth(1024)
            .map_or(self.reason.len(), |(at, _)| at);
        let wire = Wire {
            status: "error",
            error_code: &self.code,
            error_reason: &self.reason[..end],
        };
        Payload::new(&wire).expect("three strings make a JSON object")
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
