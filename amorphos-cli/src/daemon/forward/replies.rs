//! What a program's output means, by HTTP or from a command. Once a program says that it succeeded the
//! work is done, so nothing that is wrong with its output can make the request run again.

use std::sync::atomic::{AtomicBool, Ordering};

use amorphos::wire::PacketLimits;
use amorphos::{Failure, Payload};

pub(super) type Answer = Result<Payload, Failure>;

pub(super) struct Replies {
    /// The `[[service]]`'s name in the log.
    pub(super) service: String,
    limits: PacketLimits,
    warned_of_body: AtomicBool,
}

impl Replies {
    pub(super) fn new(service: String, limits: PacketLimits) -> Self {
        Self {
            service,
            limits,
            warned_of_body: AtomicBool::new(false),
        }
    }

    pub(super) fn most_bytes(&self) -> usize {
        self.limits.payload_bytes
    }

    /// The answer for `body`, which is `None` if it could not be read. Unless the body is a failure,
    /// `by_status` says whether the program succeeded.
    pub(super) fn read(
        &self,
        body: Option<&[u8]>,
        by_status: impl FnOnce() -> Result<(), Failure>,
    ) -> Answer {
        let text = body.and_then(|body| str::from_utf8(body).ok());
        let payload = text.and_then(|text| text.trim_start_matches('\u{feff}').parse().ok());
        if let Some(failure) = payload.as_ref().and_then(Payload::failure) {
            return Err(failure);
        }
        by_status()?;
        let Some(payload) = payload else {
            if text != Some("") && !self.warned_of_body.swap(true, Ordering::Relaxed) {
                tracing::warn!(
                    service = self.service,
                    "a [[service]] succeeded with a body that is not a JSON object; each such answer counts as {{}}"
                );
            }
            return Ok(Payload::default());
        };
        self.limits.check_payload(&payload).map_err(|failure| {
            Failure::too_large(format!("the answer is too large: {}", failure.reason()))
        })?;
        Ok(payload)
    }

    pub(super) fn too_large(&self) -> Failure {
        let limit = self.most_bytes();
        Failure::too_large(format!(
            "the answer is over the limit payload-bytes of {limit}"
        ))
    }

    /// Where the program runs, and why it is down, is for the log and not for other hosts.
    pub(super) fn down(&self, cause: &str) -> Failure {
        tracing::warn!(
            service = self.service,
            cause,
            "a [[service]] cannot be reached"
        );
        is_down()
    }

    pub(super) fn failed(&self, cause: &str) -> Failure {
        tracing::error!(service = self.service, cause, "a [[service]] failed");
        Failure::internal()
    }
}

pub(super) fn is_down() -> Failure {
    Failure::unavailable("the service is down just now")
}
