//! Why a frame is refused. The reason never quotes a value, which may be a passcode.

use std::fmt;

/// Why a frame or message was refused, as an ERROR frame says it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// The `error-code`.
    pub code: u16,
    /// The body.
    pub reason: String,
    /// The `msg-id` of the message that was refused, where that is known.
    pub msg_id: Option<String>,
}

impl Fault {
    pub(crate) fn new(code: u16, reason: impl Into<String>) -> Self {
        Self {
            code,
            reason: reason.into(),
            msg_id: None,
        }
    }

    pub(crate) fn malformed(reason: impl Into<String>) -> Self {
        Self::new(400, reason)
    }

    pub(crate) fn about(mut self, msg_id: Option<&str>) -> Self {
        self.msg_id = msg_id.map(str::to_owned);
        self
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.reason)
    }
}

impl std::error::Error for Fault {}
