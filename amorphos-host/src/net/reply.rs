//! Another host's reply, and what its status means for the request: taken, refused, or in doubt.

use std::time::{Duration, SystemTime};

use amorphos_core::HostName;
use http::{HeaderMap, Response};
use serde_json::Value;

use super::Reached;
use crate::base::{Error, ErrorKind};

/// Another host's reply to an HTTPS request.
pub struct Reply {
    status: u16,
    pub(crate) headers: HeaderMap,
    /// What the request was for.
    path: String,
    pub(super) body: Vec<u8>,
    /// The body went on past the limit, and the rest was not read.
    pub(crate) cut: bool,
    /// The body was not read to a proper end. It may be whole all the same.
    pub(crate) broke_off: bool,
    pub(crate) server: Option<Reached>,
}

impl Reply {
    /// A reply whose body is yet to be read.
    pub(super) fn begin<B>(
        response: Response<B>,
        path: &str,
        server: Option<Reached>,
    ) -> (Self, B) {
        let (head, body) = response.into_parts();
        let reply = Self {
            status: head.status.as_u16(),
            headers: head.headers,
            path: path.to_owned(),
            body: Vec::new(),
            cut: false,
            broke_off: true,
            server,
        };
        (reply, body)
    }

    /// The status code.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// A header's value, if it is there and is text.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The body, up to the limit that the request had.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// The reply if its status is 2xx and it is no web page, or else what it means for the request
    /// that was posted.
    pub fn accepted(self, peer: &HostName) -> Result<Self, Error> {
        let (status, path) = (self.status, &self.path);
        if self.is_page() {
            let message =
                format!("{peer} answers {path} with a web page, as no Amorphos host does");
            return Err(Error::new(ErrorKind::BadHostInfo, message)
                .with_advice("if the host is still there, have its web server pass this path to it")
                .possibly_delivered());
        }
        if (200..300).contains(&status) {
            return Ok(self);
        }
        if let Some(busy) = self.busy(peer) {
            return Err(busy);
        }
        let (code, reason) = self.refusal();
        Err(match status {
            300..=399 => {
                let location = self.header("location").unwrap_or("nowhere");
                let error =
                    Error::refused(peer, "", &format!("{reason}, a redirect to {location}"))
                        .with_advice(
                            "no redirect is followed here: have its web server pass this path on",
                        );
                // These two are what a server says after it has dealt with a post.
                match status {
                    302 | 303 => error.possibly_delivered(),
                    _ => error,
                }
            }
            // Only the host itself can say that we are unwelcome; a bare 403 may be its proxy's.
            401 | 403 => Error::refused(peer, code.as_deref().unwrap_or_default(), &reason),
            404 | 405 | 410 => Error::refused(peer, "", &reason).with_advice(
                "have its web server pass every path in its host information to the host; one with \
                 no open port can be called only by the hosts in its `keep-linked`",
            ),
            413 => Error::refused(peer, "too-large", &reason),
            // A proxy may have passed the request on before it gave up.
            500.. => Error::new(
                ErrorKind::Unreachable,
                format!("{peer} is down or failing: {reason}"),
            )
            .possibly_delivered(),
            _ => Error::refused(peer, "", &reason),
        })
    }

    /// The error, if the reply says to come back later.
    pub(crate) fn busy(&self, peer: &HostName) -> Option<Error> {
        let code = match self.status {
            429 => "overloaded",
            // Some proxies give a bare 503 when the host dies on a request that it has taken.
            503 if self.refusal().0.is_some() || self.header("retry-after").is_some() => {
                "unavailable"
            }
            _ => return None,
        };
        let wait = self.retry_after().unwrap_or(Duration::from_secs(1));
        Some(Error::refused(peer, code, &self.refusal().1).with_retry_after(wait))
    }

    pub(crate) fn retry_after(&self) -> Option<Duration> {
        let text = self.header("retry-after")?.trim();
        if let Ok(seconds) = text.parse::<f64>() {
            return Duration::try_from_secs_f64(seconds.min(1e9)).ok();
        }
        // A date is by the server's clock, which need not agree with ours.
        let date = |text: &str| httpdate::parse_http_date(text).ok();
        let now = self
            .header("date")
            .and_then(date)
            .unwrap_or_else(SystemTime::now);
        Some(date(text)?.duration_since(now).unwrap_or_default())
    }

    /// The `error-code` and the reason.
    fn refusal(&self) -> (Option<String>, String) {
        let body: Value = serde_json::from_slice(&self.body).unwrap_or_default();
        let text = |name: &str| body[name].as_str().map(str::to_owned);
        let bare = || format!("HTTP status {} for {}", self.status, self.path);
        (
            text("error-code"),
            text("error-reason").unwrap_or_else(bare),
        )
    }

    /// The content type alone does not tell, since web frameworks call any text HTML.
    fn is_page(&self) -> bool {
        let text = self
            .body
            .strip_prefix("\u{feff}".as_bytes())
            .unwrap_or(&self.body);
        let is_html = || {
            self.header("content-type")
                .is_some_and(|kind| kind.starts_with("text/html"))
        };
        (200..300).contains(&self.status)
            && (text.trim_ascii_start().starts_with(b"<") || text.contains(&b'<') && is_html())
    }

    /// Whether the request seems to have reached a web site, and not the host.
    pub(crate) fn is_astray(&self) -> bool {
        matches!(self.status, 300..400 | 404 | 405 | 410) || self.is_page()
    }
}

/// Leaves out the headers and body, which may hold a token.
impl std::fmt::Debug for Reply {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Reply")
            .field("status", &self.status)
            .finish_non_exhaustive()
    }
}
