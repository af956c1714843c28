//! A message that waits for a link. A request that may have arrived is never sent again from here.

use std::fmt::Write;
use std::sync::Weak;

use amorphos_core::Failure;
use tokio::time::Instant;

use crate::base::meter::Charge;
use crate::base::{Error, ErrorKind};

/// The links that may fail to take a message before it is given up.
const MOST_TRIES: u8 = 3;

/// A message waiting for a link.
pub(crate) struct Outgoing {
    pub(crate) json: String,
    pub(crate) kind: Kind,
    pub(super) deadline: Instant,
    tries: u8,
    _room: Charge,
}

pub(crate) enum Kind {
    /// A request whose caller waits under this number.
    Call {
        number: u64,
        /// A handler makes it.
        nested: bool,
    },
    Notice,
    /// A request from the outbox, with its id. That is gone once its sender has stopped waiting for
    /// this attempt, and the request is then not sent.
    Stored(Weak<str>),
    Answer {
        payload_bytes: usize,
    },
}

impl Outgoing {
    pub(crate) fn new(json: String, kind: Kind, deadline: Instant, room: Charge) -> Self {
        Self {
            json,
            kind,
            deadline,
            tries: 0,
            _room: room,
        }
    }

    /// Takes the time that a call has waited here off the `timeout-ms` that its message ends with.
    pub(super) fn update_timeout(&mut self, now: Instant) {
        if let Kind::Call { .. } = self.kind
            && let Some(open) = self.json.strip_suffix('}')
            && let before = open.trim_end_matches(|c: char| c.is_ascii_digit())
            && let Ok(written) = open[before.len()..].parse::<u128>()
            && let left = (self.deadline - now).as_millis() + 1
            && left + 1 < written
        {
            self.json.truncate(before.len());
            _ = write!(self.json, "{left}}}");
        }
    }

    /// Notes that a link failed to send it, and says whether it may be tried again.
    pub(crate) fn survives(&mut self, error: &Error) -> bool {
        self.tries += 1;
        if error.kind() == ErrorKind::TooLarge {
            return self.shrink("too-large", error);
        }
        // A repeated answer does no harm. A repeated request might, and one that the peer itself
        // has turned away would fare no better.
        let turned_away = matches!(error.code(), Some("unauthorized" | "forbidden"));
        let repeatable = matches!(self.kind, Kind::Answer { .. })
            || !(error.may_have_been_delivered() || turned_away);
        repeatable && self.tries < MOST_TRIES
    }

    /// Turns an answer that cannot get through into one that says so, lest its caller wait, or
    /// send again, in vain. Says whether it did.
    pub(super) fn shrink(&mut self, code: &'static str, error: &Error) -> bool {
        let Kind::Answer { payload_bytes } = &mut self.kind else {
            return false;
        };
        let failure = Failure::new(
            code,
            format!("the request was handled, but its answer is too large: {error}"),
        );
        let payload = failure.to_payload();
        if payload.as_str().len() >= *payload_bytes {
            return false;
        }
        // The payload is the last thing in a message.
        self.json.truncate(self.json.len() - *payload_bytes - 1);
        self.json.extend([payload.as_str(), "}"]);
        *payload_bytes = payload.as_str().len();
        true
    }
}
