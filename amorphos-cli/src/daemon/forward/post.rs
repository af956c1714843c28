//! One post to a program, and what its reply means. After a 2xx the work is done, so nothing that
//! is wrong with the body can make the request run again.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use amorphos::wire::PacketLimits;
use amorphos::{Failure, Payload};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use reqwest::{Body, Client, Response, header};

use crate::config::Forwarded;
use crate::http_client::cause;

/// The least time that a body may take after its head.
const BODY_PATIENCE: Duration = Duration::from_secs(60);

pub(super) type Answer = Result<Payload, Failure>;

pub(super) struct Endpoint {
    pub(super) entry: Forwarded,
    client: Client,
    limits: PacketLimits,
    warned_of_body: AtomicBool,
}

impl Endpoint {
    pub(super) fn new(entry: Forwarded, client: Client, limits: PacketLimits) -> Self {
        Self {
            entry,
            client,
            limits,
            warned_of_body: AtomicBool::new(false),
        }
    }

    /// Gives the answer, and the program's `Retry-After`.
    pub(super) async fn post(&self, message: String) -> (Answer, Option<Duration>) {
        let mut request = self.client.post(self.entry.url.clone());
        if let Some(token) = &self.entry.authorization {
            request = request.header(header::AUTHORIZATION, token);
        }
        let request = request.header(header::CONTENT_TYPE, "application/json");
        match request.body(message).send().await {
            Ok(response) => {
                let retry_after = retry_after(&response);
                (self.read(response).await, retry_after)
            }
            Err(error) => (Err(self.down(&cause(&error))), None),
        }
    }

    async fn read(&self, response: Response) -> Answer {
        let (status, limit) = (response.status(), self.limits.payload_bytes);
        let body = Limited::new(Body::from(response), limit).collect();
        let body = match tokio::time::timeout(self.entry.timeout.max(BODY_PATIENCE), body).await {
            Ok(Ok(body)) => Some(body.to_bytes()),
            Ok(Err(error)) if status.is_success() && error.is::<LengthLimitError>() => {
                return Err(Failure::too_large(format!(
                    "the answer is over the limit payload-bytes of {limit}"
                )));
            }
            _ => None,
        };
        let text = body.as_deref().and_then(|body| str::from_utf8(body).ok());
        let payload = text.and_then(|text| text.trim_start_matches('\u{feff}').parse().ok());
        if let Some(failure) = payload.as_ref().and_then(Payload::failure) {
            return Err(failure);
        }
        let said = format!("the service answered with HTTP status {}", status.as_u16());
        match (status.as_u16(), payload) {
            (200..300, Some(payload)) => match self.limits.check_payload(&payload) {
                Ok(()) => Ok(payload),
                Err(failure) => Err(Failure::too_large(format!(
                    "the answer is too large: {}",
                    failure.reason()
                ))),
            },
            (200..300, None) => {
                if text != Some("") && !self.warned_of_body.swap(true, Ordering::Relaxed) {
                    tracing::warn!(
                        service = self.entry.name(),
                        "a [[service]] answered 2xx with a body that is not a JSON object; each such answer counts as {{}}"
                    );
                }
                Ok(Payload::default())
            }
            (400 | 422, _) => Err(Failure::invalid_payload(said)),
            (403, _) => Err(Failure::forbidden(said)),
            (413, _) => Err(Failure::too_large(said)),
            (429, _) => Err(Failure::overloaded(said)),
            (502..=504, _) => Err(self.down(&said)),
            // A 404 or 401 is this host's mistake, so the sender should keep its message and retry.
            _ => {
                let service = self.entry.name();
                tracing::error!(service, cause = said, "a [[service]] failed");
                Err(Failure::internal())
            }
        }
    }

    /// Where the program runs, and why it is down, is for the log and not for other hosts.
    pub(super) fn down(&self, cause: &str) -> Failure {
        let service = self.entry.name();
        tracing::warn!(service, cause, "a [[service]] cannot be reached");
        is_down()
    }
}

pub(super) fn is_down() -> Failure {
    Failure::unavailable("the service is down just now")
}

fn retry_after(response: &Response) -> Option<Duration> {
    let text = response.headers().get(header::RETRY_AFTER)?.to_str().ok()?;
    let by_date = || {
        httpdate::parse_http_date(text)
            .ok()?
            .duration_since(SystemTime::now())
            .ok()
    };
    text.parse().ok().map(Duration::from_secs).or_else(by_date)
}
