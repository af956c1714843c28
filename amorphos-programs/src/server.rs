//! The one way to post to a `url`, for requests and events alike, and what the response means.

use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use amorphos::Failure;
use amorphos::net::Pem;
use amorphos::telemetry::TraceContext;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use reqwest::header::{self, HeaderValue};
use reqwest::{Body, Client, Response, Url};

use crate::http_client::{self, cause};
use crate::reply::{Reply, too_large};

const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(60);

/// An HTTP server that gets each message as a POST.
#[derive(Clone, Debug, PartialEq)]
pub struct Server {
    /// An `http` or `https` address.
    pub url: Url,
    /// The value of the header `Authorization`.
    pub authorization: Option<HeaderValue>,
}

#[derive(Debug)]
pub(crate) struct Poster {
    trusted: Vec<Pem>,
    /// For HTTP and for HTTPS, each made at its first use.
    clients: [OnceLock<Client>; 2],
}

impl Poster {
    pub(crate) fn new(trusted: &[Pem]) -> Self {
        Self {
            trusted: trusted.to_vec(),
            clients: Default::default(),
        }
    }

    fn client(&self, url: &Url) -> Result<&Client, String> {
        let slot = &self.clients[usize::from(url.scheme() == "https")];
        if let Some(client) = slot.get() {
            return Ok(client);
        }
        let client = http_client::for_url(url, &self.trusted)?;
        Ok(slot.get_or_init(|| client))
    }

    /// Ends when the response's head has come. The caller bounds the time.
    pub(crate) async fn post(
        &self,
        server: &Server,
        json: String,
        trace: Option<TraceContext>,
    ) -> Result<Response, Failure> {
        let client = self.client(&server.url).map_err(Failure::unavailable)?;
        let mut request = client.post(server.url.clone());
        if let Some(token) = &server.authorization {
            request = request.header(header::AUTHORIZATION, token);
        }
        if let Some(trace) = trace {
            request = request.header("traceparent", trace.parent().to_string());
            if let Some(state) = trace.state() {
                request = request.header("tracestate", state);
            }
        }
        let request = request.header(header::CONTENT_TYPE, "application/json");
        let response = request.body(json).send().await;
        response.map_err(|error| no_answer(&cause(&error)))
    }
}

pub(crate) fn no_answer(cause: &str) -> Failure {
    Failure::unavailable(format!("the program does not answer: {cause}"))
}

/// Reads a body of up to `most_bytes`. If that takes longer than `patience`, the status alone counts.
pub(crate) async fn read(response: Response, most_bytes: usize, patience: Duration) -> Reply {
    let mut reply = read_head(&response);
    let body = Limited::new(Body::from(response), most_bytes).collect();
    match tokio::time::timeout(patience, body).await {
        Ok(Ok(body)) => reply.output = Some(body.to_bytes().into()),
        Ok(Err(error)) if reply.verdict.is_ok() && error.is::<LengthLimitError>() => {
            reply.verdict = Err(too_large(most_bytes));
        }
        _ => {}
    }
    reply
}

pub(crate) fn read_head(response: &Response) -> Reply {
    let status = response.status().as_u16();
    let said = || format!("the program answered with HTTP status {status}");
    let verdict = match status {
        200..300 => Ok(()),
        400 | 422 => Err(Failure::invalid_payload(said())),
        403 => Err(Failure::forbidden(said())),
        413 => Err(Failure::too_large(said())),
        429 => Err(Failure::overloaded(said())),
        408 | 502..=504 => Err(Failure::unavailable(said())),
        // A 404 or 401 is this host's mistake, so the message should be kept and tried again.
        _ => Err(Failure::new("internal", said())),
    };
    Reply {
        verdict,
        output: None,
        retry_after: retry_after(response).map(|asked| asked.min(LONGEST_RETRY_AFTER)),
    }
}

fn retry_after(response: &Response) -> Option<Duration> {
    let text = response.headers().get(header::RETRY_AFTER)?.to_str().ok()?;
    if let Ok(seconds) = text.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let date = httpdate::parse_http_date(text).ok()?;
    date.duration_since(SystemTime::now()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn asked(header: &str) -> Option<u64> {
        let response = http::Response::builder().header("retry-after", header);
        let reply = read_head(&response.body("").unwrap().into());
        reply.retry_after.map(|time| time.as_secs())
    }

    #[test]
    fn retry_after_is_seconds_or_a_date_and_a_minute_at_most() {
        assert_eq!(asked("20"), Some(20));
        assert_eq!(asked("86400"), Some(60));
        assert_eq!(asked("Fri, 31 Dec 9999 23:59:59 GMT"), Some(60));
        assert_eq!(asked("Sun, 06 Nov 1994 08:49:37 GMT"), None);
        assert_eq!(asked("soon"), None);
    }
}
