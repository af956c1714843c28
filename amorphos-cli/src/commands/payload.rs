//! Payloads as a user gives them.

use amorphos::{Limits, Payload};

use crate::text;

/// The most text that is read for one payload, which may have white space around it.
pub(super) fn most_bytes(limits: &Limits) -> usize {
    limits.packet.payload_bytes.saturating_add(1024)
}

/// Names the limit in a complaint about unreadable text, if that is what stopped the reading.
pub(super) fn unreadable(problem: String, limits: &Limits) -> String {
    match problem.starts_with(text::TOO_LONG) {
        true => format!(
            "the payload is over the limit payload-bytes of {}",
            limits.packet.payload_bytes
        ),
        false => problem,
    }
}

pub(super) fn parse(json: &str, limits: &Limits) -> Result<Payload, String> {
    let json = json.trim_start_matches('\u{feff}');
    let payload: Payload = json.parse().map_err(|failure: amorphos::Failure| {
        let hint = match json.contains(['“', '”']) {
            true => "; JSON needs straight quotes",
            false => "",
        };
        format!("{}{hint}", failure.reason())
    })?;
    match limits.packet.check_payload(&payload) {
        Ok(()) => Ok(payload),
        Err(failure) => Err(failure.reason().into()),
    }
}
