//! One post to a `url`, and what its status means.

use std::time::{Duration, SystemTime};

use amorphos::{Failure, Request};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use reqwest::{Body, Client, Response, header};

use super::replies::{Answer, Replies};
use crate::config::services::Server;
use crate::http_client::cause;

/// The least time that a body may take after its head.
const BODY_PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Poster {
    pub(super) server: Server,
    pub(super) client: Client,
    pub(super) timeout: Duration,
}

impl Poster {
    /// Gives the answer, and the program's `Retry-After`.
    pub(super) async fn post(
        &self,
        message: &Request,
        replies: &Replies,
    ) -> (Answer, Option<Duration>) {
        let mut request = self.client.post(self.server.url.clone());
        if let Some(token) = &self.server.authorization {
            request = request.header(header::AUTHORIZATION, token);
        }
        if let Some(trace) = message.traceparent() {
            request = request.header("traceparent", trace.to_string());
        }
        let request = request.header(header::CONTENT_TYPE, "application/json");
        match request.body(message.to_json()).send().await {
            Ok(response) => {
                let retry_after = retry_after(&response);
                (self.read(response, replies).await, retry_after)
            }
            Err(error) => (Err(replies.down(&cause(&error))), None),
        }
    }

    async fn read(&self, response: Response, replies: &Replies) -> Answer {
        let status = response.status();
        let body = Limited::new(Body::from(response), replies.most_bytes()).collect();
        let body = match tokio::time::timeout(self.timeout.max(BODY_PATIENCE), body).await {
            Ok(Ok(body)) => Some(body.to_bytes()),
            Ok(Err(error)) if status.is_success() && error.is::<LengthLimitError>() => {
                return Err(replies.too_large());
            }
            _ => None,
        };
        let said = format!("the service answered with HTTP status {}", status.as_u16());
        replies.read(body.as_deref(), || match status.as_u16() {
            200..300 => Ok(()),
            400 | 422 => Err(Failure::invalid_payload(said)),
            403 => Err(Failure::forbidden(said)),
            413 => Err(Failure::too_large(said)),
            429 => Err(Failure::overloaded(said)),
            502..=504 => Err(replies.down(&said)),
            // A 404 or 401 is this host's mistake, so the sender should keep its message and retry.
            _ => Err(replies.failed(&said)),
        })
    }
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
