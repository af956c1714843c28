//! The names of headers, and what one header line can carry. No name or value can end its line.

use super::Fault;

/// The most bytes in the header section of one frame.
pub const HEAD_BYTES: usize = 8192;
/// The most bytes in a `msg-id` or `ref-msg-id`.
pub const ID_BYTES: usize = 128;

pub(crate) const CLIENT_ID: &str = "client-id";
pub(crate) const CLIENT_PASSCODE: &str = "client-passcode";
pub(crate) const SESSION_ID: &str = "session-id";
pub(crate) const SESSION_EXPIRY: &str = "session-expiry";
pub(crate) const MSG_ID: &str = "msg-id";
pub(crate) const REF_MSG_ID: &str = "ref-msg-id";
pub(crate) const SEND_ONLY: &str = "send-only";
pub(crate) const MSG_MORE: &str = "msg-more";
pub(crate) const ERROR_CODE: &str = "error-code";

/// Those that sABC keeps for itself.
pub(crate) const RESERVED: [&str; 9] = [
    CLIENT_ID,
    CLIENT_PASSCODE,
    SESSION_ID,
    SESSION_EXPIRY,
    MSG_ID,
    REF_MSG_ID,
    SEND_ONLY,
    MSG_MORE,
    ERROR_CODE,
];

/// Refuses what one header line cannot carry. The reason never quotes the value.
pub(crate) fn check_header(name: &str, value: &str) -> Result<(), Fault> {
    let breaks_line = |c: char| c.is_control() && c != '\t';
    if name.is_empty() || name.contains(breaks_line) || name.contains("::") || name.ends_with(':') {
        return Err(Fault::malformed(
            "a header's name is empty, or has a control character, `::` or a final `:`",
        ));
    }
    let problem = if value.contains("::") {
        "`::`"
    } else if value.contains(breaks_line) {
        "a control character"
    } else {
        return Ok(());
    };
    Err(Fault::malformed(format!(
        "the value of the header {name:.64} holds {problem}"
    )))
}
