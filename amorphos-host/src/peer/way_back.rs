//! The way that a packet came, which its answers take if they can.

use std::sync::Arc;

use amorphos_core::Packet;
use parking_lot::Mutex;

use super::LinkId;

/// The most that the reply to a post may hold. See `spec/https-jwt.md`.
const REPLY_BYTES: usize = 16 << 10;
const REPLY_MESSAGES: usize = 128;

#[derive(Clone)]
pub(crate) enum WayBack {
    /// Whichever link there is.
    Any,
    Link(LinkId),
    /// The reply to the packet's post while that is open and has room, and then any link.
    Reply(Arc<OpenReply>),
}

impl WayBack {
    pub(crate) fn link(&self) -> Option<LinkId> {
        match self {
            Self::Link(link) => Some(*link),
            _ => None,
        }
    }

    /// Puts an answer in the reply, or gives it back.
    pub(crate) fn offer(&self, answer: String) -> Option<String> {
        let Self::Reply(reply) = self else {
            return Some(answer);
        };
        let (answers, room) = &mut *reply.0.lock();
        let Some(left) = room
            .checked_sub(answer.len() + 1)
            .filter(|_| answers.len() < REPLY_MESSAGES)
        else {
            return Some(answer);
        };
        *room = left;
        answers.push(answer);
        None
    }
}

/// The answers in a reply, and the bytes that are left.
pub(crate) struct OpenReply(Mutex<(Vec<String>, usize)>);

impl OpenReply {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::new((
            Vec::new(),
            REPLY_BYTES - Packet::OVERHEAD,
        ))))
    }

    pub(super) fn close(&self) -> Vec<String> {
        std::mem::take(&mut *self.0.lock()).0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_takes_what_fits_until_it_is_closed() {
        for (size, fitting) in [(10, REPLY_MESSAGES), (1000, 16), (REPLY_BYTES, 0)] {
            let reply = OpenReply::new();
            let back = WayBack::Reply(Arc::clone(&reply));
            let refused = (0..200)
                .filter_map(|_| back.offer("x".repeat(size)))
                .count();
            assert_eq!((reply.close().len(), refused), (fitting, 200 - fitting));
            assert!(back.offer("late".into()).is_some());
        }
    }
}
