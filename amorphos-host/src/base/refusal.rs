//! Turning a connection or a packet away. The reason is for the other host, so it tells nothing of
//! our network.

use std::fmt;

use amorphos_core::{Failure, HostName, PacketError};
use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{HeaderValue, StatusCode, header};
use serde_json::json;

use super::{Error, ErrorKind};

/// Why a connection or a whole packet is turned away, in words for the other host. As an axum
/// response it has the status and JSON body that `spec/https-jwt.md` gives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    status: StatusCode,
    failure: Failure,
}

impl Refusal {
    fn new(status: StatusCode, code: &'static str, reason: impl Into<String>) -> Self {
        Self {
            status,
            failure: Failure::new(code, reason),
        }
    }

    /// 400 `bad-request`: the input is not what the protocol defines.
    pub fn bad_request(reason: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad-request", reason)
    }

    /// 401 `unauthorized`: the assertion or token is not good.
    pub fn unauthorized(reason: impl Into<String>) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "unauthorized", reason)
    }

    /// 403 `forbidden`: the host is not allowed.
    pub fn forbidden(reason: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, "forbidden", reason)
    }

    /// 413 `too-large`: the input is over a limit.
    pub fn too_large(reason: impl Into<String>) -> Self {
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "too-large", reason)
    }

    /// 429 `overloaded`: try again soon.
    pub fn overloaded(reason: impl Into<String>) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, "overloaded", reason)
    }

    /// 503 `unavailable`: something that this host needs is down.
    pub fn unavailable(reason: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", reason)
    }

    /// The `error-code`.
    pub fn code(&self) -> &str {
        self.failure.code()
    }

    /// The `error-reason`.
    pub fn reason(&self) -> &str {
        self.failure.reason()
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.failure.fmt(f)
    }
}

impl std::error::Error for Refusal {}

impl From<PacketError> for Refusal {
    fn from(error: PacketError) -> Self {
        match error {
            PacketError::Malformed(_) => Self::bad_request(error.to_string()),
            _ => Self::too_large(error.to_string()),
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let body = json!({"error-code": self.code(), "error-reason": self.reason()});
        let mut response = (self.status, Json(body)).into_response();
        let extra = match self.status.as_u16() {
            401 => Some((header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))),
            429 | 503 => Some((header::RETRY_AFTER, HeaderValue::from_static("1"))),
            _ => None,
        };
        response.headers_mut().extend(extra);
        response
    }
}

impl Error {
    /// What it means for us that `peer` turned us away with this `error-code` and reason.
    pub fn refused(peer: &HostName, code: &str, reason: &str) -> Self {
        let error = |kind| Self::new(kind, format!("{peer} refused: {reason}")).with_code(code);
        match code {
            "too-large" => error(ErrorKind::TooLarge),
            "overloaded" | "unavailable" => error(ErrorKind::Overloaded),
            "forbidden" => {
                error(ErrorKind::Refused).with_advice("ask its operator to allow this host's name")
            }
            "unauthorized" => error(ErrorKind::Refused).with_advice(
                "the other host must be able to fetch our /.amorphos: run `amorphos inspect` on \
                 this host's own name, and check `name` and the clock at both ends",
            ),
            _ => error(ErrorKind::Refused),
        }
    }
}
