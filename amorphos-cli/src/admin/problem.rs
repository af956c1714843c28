//! The body of every error response. Its `kind` is ours to choose, so that another host cannot pass
//! its failure off as one of the network.

use std::fmt;

use amorphos::ErrorKind;
use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::schema;
use crate::output::printable;

/// The kind for an idempotency key that was used with other content.
pub(crate) const KEY_CONFLICT: &str = "idempotency-conflict";

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Problem {
    #[serde(skip)]
    status: StatusCode,
    /// Chosen by this host. `failed` means that the other host answered with a failure.
    #[schema(value_type = schema::ProblemKind)]
    pub(crate) kind: String,
    /// The other host's code if the kind is `failed`, and otherwise the kind.
    error_code: String,
    error_reason: String,
    /// If false, the request certainly was not delivered or stored, and can be made again.
    pub(crate) may_have_been_delivered: bool,
    /// What an operator can do about it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    advice: Option<String>,
}

impl Problem {
    pub(crate) fn new(status: StatusCode, kind: &str, reason: impl ToString) -> Self {
        Self {
            status,
            kind: kind.into(),
            error_code: kind.into(),
            error_reason: reason.to_string(),
            may_have_been_delivered: false,
            advice: None,
        }
    }

    pub(crate) fn invalid(reason: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid", reason)
    }

    /// What the request's guard names is no longer so, and nothing was done.
    pub(crate) fn changed(reason: impl ToString) -> Self {
        Self::new(StatusCode::CONFLICT, "changed", reason)
    }

    pub(crate) fn unavailable(reason: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", reason)
    }
}

impl From<amorphos::Error> for Problem {
    fn from(error: amorphos::Error) -> Self {
        match error.code().filter(|_| error.kind() == ErrorKind::Invalid) {
            Some(KEY_CONFLICT) => {
                return Self::new(StatusCode::UNPROCESSABLE_ENTITY, KEY_CONFLICT, error);
            }
            Some("changed") => return Self::changed(error),
            _ => {}
        }
        let status = match error.kind() {
            ErrorKind::Invalid => StatusCode::BAD_REQUEST,
            ErrorKind::NotAllowed => StatusCode::FORBIDDEN,
            ErrorKind::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            ErrorKind::Overloaded => StatusCode::TOO_MANY_REQUESTS,
            ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::TimedOut => StatusCode::GATEWAY_TIMEOUT,
            _ => StatusCode::BAD_GATEWAY,
        };
        let mut problem = Self::new(status, error.kind().as_str(), &error);
        if let Some(failure) = error.failure() {
            problem.error_code = failure.code().into();
            problem.error_reason = failure.reason().into();
        }
        problem.may_have_been_delivered = error.may_have_been_delivered();
        problem.advice = error.advice().map(Into::into);
        problem
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(&self)).into_response();
        if self.status == StatusCode::UNAUTHORIZED {
            let challenge = HeaderValue::from_static("Bearer");
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, challenge);
        }
        response
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}: {}",
            printable(&self.error_code),
            printable(&self.error_reason)
        )?;
        match &self.advice {
            Some(advice) => write!(f, "; {advice}"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Problem {}
