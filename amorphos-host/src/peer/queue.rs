//! What waits for a peer's links, and the calls that wait for its answers. Given the time; it reads
//! no clock. Nothing that nobody waits for any more is sent.

use std::collections::VecDeque;

use amorphos_core::{Packet, Payload};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::links::{LinkId, Links, Signal};
use super::packing::{Capacity, FULL, PLENTY};
use super::{Kind, Outgoing};
use crate::base::Error;

pub(crate) type Outcome = Result<Payload, Error>;

/// Kept with the peer that was asked, so that no other can answer it.
pub(super) struct PendingCall {
    pub(super) caller: oneshot::Sender<Outcome>,
    /// A link has, or may have, transmitted it.
    pub(super) sent: bool,
}

#[derive(Default)]
pub(crate) struct Queue {
    /// What waits for the primary link.
    waiting: VecDeque<Outgoing>,
    /// We choose the keys, so a fast hash is safe.
    pub(super) calls: foldhash::HashMap<u64, PendingCall>,
    pub(crate) links: Links,
    /// When a message last passed, either way.
    pub(crate) last_used: Option<Instant>,
}

/// Tells a link's driver that a queue of its has grown by one, to `length`. A driver that leaves
/// messages in a queue comes back for them unasked, so most lengths are no news.
fn announce(signal: &Signal, length: usize) {
    if length == 1 || length == FULL {
        signal.work.notify_one();
    } else if length == PLENTY {
        signal.plenty.notify_waiters();
    }
}

impl Queue {
    /// Whether nothing waits for the primary link.
    pub(crate) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Queues a message, for the link `via` if that is still there. Says whether it is for the
    /// primary link instead.
    pub(crate) fn push(&mut self, message: Outgoing, via: Option<LinkId>) -> bool {
        if let Some(slot) = via.and_then(|id| self.links.get(id)) {
            slot.answers.push_back(message);
            announce(&slot.signal, slot.answers.len());
            return false;
        }
        self.waiting.push_back(message);
        if let Some(slot) = self.links.primary() {
            announce(&slot.signal, self.waiting.len());
        }
        true
    }

    /// What waits for `link`, up to a packet, and what has waited too long. A lone message is taken
    /// whatever its size.
    pub(crate) fn take(
        &mut self,
        link: LinkId,
        capacity: Capacity,
        now: Instant,
    ) -> (Vec<Outgoing>, Vec<Outgoing>) {
        let (mut stale, mut bytes) = (Vec::new(), Packet::OVERHEAD - 1);
        let mut batch = Vec::with_capacity(self.waiting_for(link).min(capacity.messages));
        let is_primary = self.links.is_primary(link);
        while batch.len() < capacity.messages
            && let Some(slot) = self.links.get(link)
        {
            let source = match is_primary && slot.answers.is_empty() {
                true => &mut self.waiting,
                false => &mut slot.answers,
            };
            let fits =
                |next: &mut Outgoing| batch.is_empty() || bytes + next.json.len() < capacity.bytes;
            let Some(message) = source.pop_front_if(fits) else {
                break;
            };
            slot.last_used = now;
            if self.is_wanted(&message, now) {
                self.mark_sent(&message, true);
                self.last_used = Some(now);
                bytes += message.json.len() + 1;
                batch.push(message);
            } else {
                stale.push(message);
            }
        }
        (batch, stale)
    }

    fn is_wanted(&self, message: &Outgoing, now: Instant) -> bool {
        match &message.kind {
            Kind::Call(number) => self.calls.contains_key(number),
            Kind::Stored(id) if id.strong_count() == 0 => false,
            _ => now < message.deadline,
        }
    }

    fn mark_sent(&mut self, message: &Outgoing, sent: bool) {
        if let Kind::Call(number) = message.kind
            && let Some(call) = self.calls.get_mut(&number)
        {
            call.sent = sent;
        }
    }

    /// Puts messages that certainly did not arrive back at the front.
    pub(crate) fn put_back(&mut self, messages: Vec<Outgoing>) {
        for message in messages.into_iter().rev() {
            self.mark_sent(&message, false);
            self.waiting.push_front(message);
        }
        if let Some(slot) = self.links.primary() {
            slot.signal.work.notify_one();
        }
    }

    /// Takes out what `picks` does.
    pub(crate) fn remove(&mut self, picks: impl Fn(&Outgoing) -> bool) -> Vec<Outgoing> {
        let (removed, kept): (Vec<_>, Vec<_>) = std::mem::take(&mut self.waiting)
            .into_iter()
            .partition(picks);
        self.waiting = kept.into();
        removed
    }

    fn queues_of(&self, link: LinkId) -> impl Iterator<Item = &VecDeque<Outgoing>> {
        let slot = self.links.iter().find(|slot| slot.id == link);
        let shared = self.links.is_primary(link).then_some(&self.waiting);
        slot.map(|slot| &slot.answers).into_iter().chain(shared)
    }

    pub(super) fn waiting_for(&self, link: LinkId) -> usize {
        self.queues_of(link).map(VecDeque::len).sum()
    }

    /// Whether what waits for `link` is more than a lone message, and less than a full packet.
    pub(crate) fn has_part_of_a_packet(&self, link: LinkId, capacity: Capacity) -> bool {
        let sizes = self
            .queues_of(link)
            .flatten()
            .map(|message| message.json.len());
        (2..capacity.messages).contains(&self.waiting_for(link))
            && sizes.sum::<usize>() < capacity.bytes
    }
}
