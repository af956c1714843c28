//! Reading a request, within bounds and with a [`Problem`] for every mistake.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde::de::DeserializeOwned;

use super::problem::Problem;
use super::state::Admin;

/// What a body may have beyond `payload-bytes`, which leaves room for a batch.
const BODY_ALLOWANCE: usize = 2 << 20;

/// A JSON body, whatever its content type. An empty one counts as `{}`.
pub(super) struct Body<T>(pub(super) T);

impl<T: DeserializeOwned> FromRequest<Arc<Admin>> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, admin: &Arc<Admin>) -> Result<Self, Problem> {
        parse(&read_whole(request.into_body(), admin).await?).map(Self)
    }
}

pub(super) async fn read_whole(body: axum::body::Body, admin: &Admin) -> Result<Bytes, Problem> {
    let limits = admin.host.limits();
    let most = limits.packet.payload_bytes.saturating_add(BODY_ALLOWANCE);
    let body = Limited::new(body, most).collect();
    match tokio::time::timeout(limits.handshake_timeout, body).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            let reason = format!(
                "the body is over {most} bytes, which is the limit payload-bytes and 2 MiB"
            );
            Err(Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "too-large",
                reason,
            ))
        }
        Ok(Err(error)) => Err(Problem::invalid(format!("cannot read the body: {error}"))),
        Err(_) => {
            let reason = "the body did not arrive within the limit handshake-timeout";
            Err(Problem::new(
                StatusCode::REQUEST_TIMEOUT,
                "timed-out",
                reason,
            ))
        }
    }
}

pub(super) fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Problem> {
    let json = match bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes) {
        [] => b"{}",
        json => json,
    };
    let read = serde_json::from_slice(json);
    read.map_err(|error| Problem::invalid(format!("the body is not as expected: {error}")))
}

/// The query string.
pub(super) struct Query<T>(pub(super) T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        match axum::extract::Query::try_from_uri(&parts.uri) {
            Ok(query) => Ok(Self(query.0)),
            Err(rejection) => Err(Problem::invalid(rejection.body_text())),
        }
    }
}
