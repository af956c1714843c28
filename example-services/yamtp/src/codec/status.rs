//! Status codes, and the Amorphos failures that they stand for. One table serves both directions.

use super::Form;

/// A status other than 200, and why.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub status: u16,
    pub reason: String,
}

impl Refusal {
    pub(crate) fn new(status: u16, reason: impl Into<String>) -> Self {
        Self {
            status,
            reason: reason.into(),
        }
    }
}

const FAILURES: [(&str, u16); 8] = [
    ("bad-request", 400),
    ("unauthorized", 401),
    ("forbidden", 403),
    ("not-found", 404),
    ("method-not-allowed", 405),
    ("too-large", 413),
    ("invalid-payload", 422),
    ("overloaded", 429),
];

pub(crate) fn status_of(code: &str) -> u16 {
    match FAILURES.iter().find(|(known, _)| *known == code) {
        Some((_, status)) => *status,
        None if code == "internal" => 500,
        // A `home` that does not run the bridge is no fault of the client's.
        None if matches!(
            code,
            "unavailable" | "unknown-protocol" | "unknown-service" | "unknown-action"
        ) =>
        {
            503
        }
        None => 400,
    }
}

pub(crate) fn failure_code(status: u16) -> Option<&'static str> {
    FAILURES
        .iter()
        .find(|(_, known)| *known == status)
        .map(|(code, _)| *code)
}

pub(super) fn phrase(form: Form, status: u16) -> &'static str {
    match status {
        200 => "OK",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        408 => "Request Timeout",
        411 => "Length Required",
        413 => "Content Too Large",
        415 => "Unsupported Media Type",
        422 => "Unprocessable Entity",
        429 => "Too Many Requests",
        431 => "Request Header Fields Too Large",
        503 => "Service Unavailable",
        505 if form == Form::Http => "HTTP Version Not Supported",
        505 => "YAMTP Version Not Supported",
        _ => "Internal Server Error",
    }
}
