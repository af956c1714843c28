//! The bounds on unfinished messages. Together they cap what one peer can make a host hold.

use std::time::Duration;

/// What one peer can make a [`Decoder`](super::Decoder) hold.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Bytes in all the frames of one message.
    pub message_bytes: usize,
    /// Messages that are begun and not ended.
    pub half_sent: usize,
    /// Time from a message's first headers to its end.
    pub half_sent_age: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            message_bytes: 64 << 10,
            half_sent: 16,
            half_sent_age: Duration::from_secs(30),
        }
    }
}
