//! Another host's reply, and what its status means for the request: taken, refused, or in doubt.

use std::time::Duration;

use amorphos_core::HostName;
use http::HeaderMap;
use serde_json::Value;

use crate::base::{Error, ErrorKind};

/// Another host's reply to an HTTPS request.
pub struct Reply {
    pub(super) status: u16,
    pub(super) headers: HeaderMap,
    pub(super) body: Vec<u8>,
    /// The body went on past the limit, and the rest was not read.
    pub(crate) cut: bool,
}

impl Reply {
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

    /// The reply if its status is 2xx, or else what it means for the request that was posted.
    pub fn accepted(self, peer: &HostName) -> Result<Self, Error> {
        let status = self.status();
        if (200..300).contains(&status) {
            return Ok(self);
        }
        let body: Value = serde_json::from_slice(self.body()).unwrap_or_default();
        let reason = match body["error-reason"].as_str() {
            Some(reason) => reason.to_owned(),
            None => format!("HTTP status {status}"),
        };
        let code = match status {
            413 => "too-large",
            429 => "overloaded",
            // Some proxies give a bare 503 when the host dies on a request that it has taken.
            503 if body["error-code"].is_string() || self.header("retry-after").is_some() => {
                "unavailable"
            }
            // Only the host itself can say that we are unwelcome; a bare 403 may be its proxy's.
            401 | 403 => body["error-code"].as_str().unwrap_or_default(),
            500.. => {
                // A proxy may have passed the request on before it gave up.
                let message = format!("{peer} is down or failing: {reason}");
                return Err(Error::new(ErrorKind::Unreachable, message).possibly_delivered());
            }
            _ => "",
        };
        let error = Error::refused(peer, code, &reason);
        Err(
            match self
                .header("retry-after")
                .and_then(|seconds| seconds.parse().ok())
            {
                Some(seconds) => error.with_retry_after(Duration::from_secs(seconds)),
                None => error,
            },
        )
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
