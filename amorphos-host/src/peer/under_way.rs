//! The stored messages that are in packets under way. Given the time; it reads no clock. None is sent
//! again until its packet has ended, since a peer may handle a whole packet before it replies, and
//! need not recognise a duplicate.

use std::time::Duration;

use compact_str::CompactString;
use tokio::time::Instant;

use super::{Kind, Outgoing};

/// How long the answer to an overdue message has, once the peer has taken its packet.
const GRACE: Duration = Duration::from_secs(2);

/// By id. We choose those, so a fast hash is safe.
#[derive(Default)]
pub(super) struct UnderWay(foldhash::HashMap<CompactString, Sent>);

struct Sent {
    /// When the outbox stops waiting for its answer.
    deadline: Instant,
    /// Set once its packet is taken.
    grace_ends: Option<Instant>,
    /// The outbox's next attempt, which goes only if the packet fails.
    repeat: Option<Outgoing>,
}

fn stored_id(message: &Outgoing) -> Option<CompactString> {
    match &message.kind {
        Kind::Stored(id) => Some((&*id.upgrade()?).into()),
        _ => None,
    }
}

impl UnderWay {
    /// Notes a packet's stored messages, and gives their ids.
    pub(super) fn began(&mut self, packet: &[Outgoing]) -> Vec<CompactString> {
        let note = |message: &Outgoing| {
            let id = stored_id(message)?;
            let sent = Sent {
                deadline: message.deadline,
                grace_ends: None,
                repeat: None,
            };
            self.0.insert(id.clone(), sent);
            Some(id)
        };
        packet.iter().filter_map(note).collect()
    }

    /// Gives a message back if it may be queued.
    pub(super) fn admit(
        &mut self,
        message: Outgoing,
        now: impl FnOnce() -> Instant,
    ) -> Option<Outgoing> {
        let Some(sent) = stored_id(&message).and_then(|id| self.0.get_mut(&id)) else {
            return Some(message);
        };
        match sent.grace_ends {
            Some(end) => (now() >= end).then_some(message),
            None => {
                sent.repeat = Some(message);
                None
            }
        }
    }

    /// Notes the end of a packet, and gives the repeats that are to go now.
    pub(super) fn ended(
        &mut self,
        ids: Vec<CompactString>,
        was_taken: bool,
        now: Instant,
    ) -> Vec<Outgoing> {
        self.0
            .retain(|_, sent| sent.grace_ends.is_none_or(|end| now < end));
        let mut repeats = Vec::new();
        for id in ids {
            let Some(mut sent) = self.0.remove(&id) else {
                continue;
            };
            let repeat = sent.repeat.take();
            if was_taken && sent.deadline <= now {
                sent.grace_ends = Some(now + GRACE);
                self.0.insert(id, sent);
            } else {
                repeats.extend(repeat);
            }
        }
        if self.0.is_empty() {
            self.0.shrink_to(16);
        }
        repeats
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::peer::queue::tests::outgoing;

    #[test]
    fn a_repeat_waits_for_the_open_packet_and_goes_only_if_that_fails() {
        let (id, now) = (Arc::<str>::from("id"), Instant::now());
        let attempt = || outgoing(String::new(), Kind::Stored(Arc::downgrade(&id)), now);
        for was_taken in [false, true] {
            let mut under_way = UnderWay::default();
            let ids = under_way.began(&[attempt()]);
            assert!(under_way.admit(attempt(), || now).is_none());
            assert_eq!(under_way.ended(ids, was_taken, now).is_empty(), was_taken);
            assert_eq!(under_way.admit(attempt(), || now).is_none(), was_taken);
            assert!(under_way.admit(attempt(), || now + GRACE).is_some());
        }
    }
}
