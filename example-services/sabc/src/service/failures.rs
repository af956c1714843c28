//! The protocol's own failures, and the `error-code` that a native peer gets for each. None reveals
//! this host's network.

use amorphos::{Error, ErrorKind, Failure, HostName};

use crate::codec::Fault;

pub(crate) const LOGIN_FAILED: &str = "login-failed";
pub(crate) const NO_SUCH_SESSION: &str = "no-such-session";
pub(crate) const NO_SUCH_CLIENT: &str = "no-such-client";
pub(crate) const NO_SUCH_MESSAGE: &str = "no-such-message";
pub(crate) const TOO_MANY_AWAITED: &str = "too-many-awaited";

pub(crate) fn login_failed() -> Failure {
    Failure::new(LOGIN_FAILED, "the client-id or client-passcode is wrong")
}

pub(crate) fn no_such_session() -> Failure {
    Failure::new(NO_SUCH_SESSION, "the session is unknown or has ended")
}

pub(crate) fn no_such_message() -> Failure {
    Failure::new(
        NO_SUCH_MESSAGE,
        "no message with that ref-msg-id awaits a response",
    )
}

/// A failed call to `host`, in words for a client. The details would let it map our network.
pub(crate) fn of_call(host: &HostName, error: Error) -> Failure {
    // A bridge speaks for the host that it relays to, so that host's failure is passed on.
    if let Some(failure) = error.failure() {
        return failure.clone();
    }
    match error.kind() {
        ErrorKind::Invalid => error.into(),
        ErrorKind::TooLarge => Failure::too_large(error.to_string()),
        ErrorKind::NotAllowed => Failure::forbidden(format!("{host} is ruled out by this host")),
        kind => {
            tracing::debug!(%error, "an sABC request failed");
            let doubt = match error.may_have_been_delivered() {
                true => "; the request may have arrived",
                false => "",
            };
            Failure::unavailable(format!(
                "{host} is not available ({}){doubt}",
                kind.as_str()
            ))
        }
    }
}

pub(crate) fn native_code(failure: &Failure) -> u16 {
    match failure.code() {
        "invalid-payload" => 400,
        LOGIN_FAILED => 401,
        "forbidden" | NO_SUCH_SESSION => 403,
        NO_SUCH_CLIENT | NO_SUCH_MESSAGE => 404,
        "too-large" => 413,
        TOO_MANY_AWAITED => 429,
        "internal" => 500,
        "overloaded" | "unavailable" => 503,
        other => other.parse().unwrap_or(502),
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::invalid_payload(fault.reason)
    }
}
