//! Payloads as a user gives them. A mistake is named, and never mended by a guess.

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
    let payload: Payload =
        json.parse()
            .map_err(|failure: amorphos::Failure| match json.trim() {
                "" => "the payload is empty; give {} for one with no fields".into(),
                json => format!("{}{}", failure.reason(), hint(json)),
            })?;
    match limits.packet.check_payload(&payload) {
        Ok(()) => Ok(payload),
        Err(failure) => Err(failure.reason().into()),
    }
}

/// What is likely wrong with text that is not JSON.
fn hint(json: &str) -> &'static str {
    // Every other piece between quotes is outside the strings.
    let plain = json.replace("\\\\", "").replace("\\\"", "");
    let mut syntax: String = plain.split('"').step_by(2).collect::<Vec<_>>().join("\"");
    syntax.retain(|c| !c.is_whitespace());
    let has = |parts: &[&str]| parts.iter().any(|part| syntax.contains(part));
    match () {
        () if has(&["```"]) => "; remove the Markdown fence",
        () if has(&["//", "/*", "#"]) => "; JSON has no comments",
        () if has(&["“", "”", "'"]) => "; JSON needs straight double quotes",
        () if has(&["NaN", "Infinity"]) => "; JSON has no NaN or Infinity",
        () if has(&[",}", ",]"]) || syntax.ends_with(',') => "; remove the last comma",
        () => "",
    }
}
