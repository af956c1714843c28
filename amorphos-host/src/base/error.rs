//! Errors. Each says what failed, and whether the request may have arrived all the same.

use std::fmt::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{Failure, NameError};

/// What kind of thing went wrong with a call, a send or a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The address or payload is not valid, or the operation is not possible here.
    Invalid,
    /// The message is over a limit of ours, of the other host's, or of its proxy's.
    TooLarge,
    /// Our own allow and deny lists or address policy rule the host out.
    NotAllowed,
    /// The name does not resolve.
    NoSuchHost,
    /// The host could not be connected to, or the connection broke.
    Unreachable,
    /// The TLS handshake failed, most often over the certificate.
    Tls,
    /// The host serves no valid host information.
    BadHostInfo,
    /// The hosts share no connection protocol.
    NoCommonProtocol,
    /// The other host refused our connection, proof or packet.
    Refused,
    /// No answer came in time.
    TimedOut,
    /// A queue is full, here or at the other host.
    Overloaded,
    /// The request was answered with a [`Failure`]: see [`Error::failure`].
    Failed,
    /// The answer is not of the type that the caller asked for.
    InvalidAnswer,
    /// This host's database or cluster cannot be used, or the host has stopped.
    Unavailable,
}

impl ErrorKind {
    /// A short name, such as `no-such-host`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Invalid => "invalid",
            Self::TooLarge => "too-large",
            Self::NotAllowed => "not-allowed",
            Self::NoSuchHost => "no-such-host",
            Self::Unreachable => "unreachable",
            Self::Tls => "tls",
            Self::BadHostInfo => "bad-host-info",
            Self::NoCommonProtocol => "no-common-protocol",
            Self::Refused => "refused",
            Self::TimedOut => "timed-out",
            Self::Overloaded => "overloaded",
            Self::Failed => "failed",
            Self::InvalidAnswer => "invalid-answer",
            Self::Unavailable => "unavailable",
        }
    }
}

/// Why a call, a send or a link failed, and whether the request may have arrived all the same.
///
/// In a handler, `?` turns it into a [`Failure`]. A failure with an application's own code, such as
/// `out-of-stock`, is passed on as it is. Anything else that went wrong with another host becomes
/// `unavailable`, without the details: that a third host forbids our request does not mean that we
/// forbid our caller's. To pass such a failure on all the same, return [`Error::failure`].
#[derive(Clone, Debug)]
pub struct Error(Arc<Details>);

#[derive(Clone, Debug)]
struct Details {
    kind: ErrorKind,
    message: String,
    advice: Option<&'static str>,
    failure: Option<Failure>,
    retry_after: Option<Duration>,
    delivered: bool,
    /// The failure is another host's answer.
    is_foreign: bool,
    code: Option<String>,
}

impl Error {
    /// An error after which the request certainly was not delivered. The message may quote another
    /// host, so its control characters are escaped and its length is bounded.
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let mut clean = String::new();
        for c in message.to_string().chars().take(1500) {
            match c.is_control() {
                true => _ = write!(clean, "{}", c.escape_debug()),
                false => clean.push(c),
            }
        }
        Self(Arc::new(Details {
            kind,
            message: clean,
            advice: None,
            failure: None,
            retry_after: None,
            delivered: false,
            is_foreign: false,
            code: None,
        }))
    }

    fn edit(mut self, change: impl FnOnce(&mut Details)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }

    /// Marks the request as one that may have been delivered, so that it is not sent again.
    #[must_use]
    pub fn possibly_delivered(self) -> Self {
        self.edit(|details| details.delivered = true)
    }

    /// Adds what an operator can do about it.
    #[must_use]
    pub fn with_advice(self, advice: &'static str) -> Self {
        self.edit(|details| details.advice = Some(advice))
    }

    /// Marks the error as one from before any message was sent, such as in authenticating.
    #[must_use]
    pub fn undelivered(self) -> Self {
        self.edit(|details| details.delivered = false)
    }

    pub(crate) fn with_retry_after(self, wait: Duration) -> Self {
        self.edit(|details| details.retry_after = Some(wait))
    }

    pub(crate) fn with_code(self, code: &str) -> Self {
        self.edit(|details| details.code = Some(code.to_owned()).filter(|code| !code.is_empty()))
    }

    /// The same error in other words.
    pub(crate) fn reworded(self, message: impl fmt::Display) -> Self {
        let message = Self::new(self.kind(), message).0.message.clone();
        self.edit(|details| details.message = message)
    }

    pub(crate) fn failed(failure: Failure) -> Self {
        let error = Self::new(ErrorKind::Failed, &failure).possibly_delivered();
        error.edit(|details| details.failure = Some(failure))
    }

    pub(crate) fn of_another_host(self) -> Self {
        self.edit(|details| details.is_foreign = true)
    }

    /// A request of ours that our own checks refuse.
    pub(crate) fn unsendable(failure: Failure) -> Self {
        let kind = match failure.code() {
            "too-large" => ErrorKind::TooLarge,
            _ => ErrorKind::Invalid,
        };
        Self::new(kind, failure.reason())
    }

    pub(crate) fn stopped() -> Self {
        Self::new(ErrorKind::Unavailable, "this host has stopped")
    }

    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The failure that the request was answered with, if the kind is [`ErrorKind::Failed`].
    pub fn failure(&self) -> Option<&Failure> {
        self.0.failure.as_ref()
    }

    /// The `error-code` that the other host gave, in a failure or in refusing a connection or packet.
    pub fn code(&self) -> Option<&str> {
        self.failure().map(Failure::code).or(self.0.code.as_deref())
    }

    /// `false` means that the request certainly did not reach the other host, so it is safe to make
    /// it again.
    pub fn may_have_been_delivered(&self) -> bool {
        self.0.delivered
    }

    /// What an operator can do about it, where that is known.
    pub fn advice(&self) -> Option<&str> {
        self.0.advice
    }

    pub(crate) fn retry_after(&self) -> Option<Duration> {
        self.0.retry_after
    }

    /// Whether to try no other way to connect for now: we are unwelcome, or are asked to wait.
    pub(crate) fn holds_for_every_protocol(&self) -> bool {
        self.is_unwelcome() || self.retry_after().is_some()
    }

    /// Whether our name itself is refused, which no other connection protocol would get past.
    pub(crate) fn is_unwelcome(&self) -> bool {
        self.kind() == ErrorKind::Refused && self.code() == Some("forbidden")
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {}

impl From<NameError> for Error {
    fn from(error: NameError) -> Self {
        Self::new(ErrorKind::Invalid, error)
    }
}

/// The codes of `spec/core.md`. Each says something about the host that answers with it.
const STANDARD_CODES: [&str; 9] = [
    "forbidden",
    "internal",
    "invalid-payload",
    "overloaded",
    "too-large",
    "unavailable",
    "unknown-action",
    "unknown-protocol",
    "unknown-service",
];

/// A failure speaks for the host that sends it.
impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match (error.failure(), error.kind(), error.code()) {
            (Some(failure), ..)
                if !(error.0.is_foreign && STANDARD_CODES.contains(&failure.code())) =>
            {
                failure.clone()
            }
            (None, ErrorKind::Invalid, _) => Self::invalid_payload(error.to_string()),
            // With a code, the limit is another host's.
            (None, ErrorKind::TooLarge, None) => Self::too_large(error.to_string()),
            (_, kind, _) => {
                // The details would let a caller map our network.
                tracing::warn!(%error, "a handler's own request failed");
                Self::unavailable(format!(
                    "a request that the handler made failed: {}",
                    kind.as_str()
                ))
            }
        }
    }
}
