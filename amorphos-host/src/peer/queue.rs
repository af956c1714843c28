//! What waits for a peer's links, and the calls that wait for its answers. Given the time; it reads
//! no clock. Answers go first, then calls, then stored messages, and nothing that nobody waits for any
//! more is sent.

use std::collections::VecDeque;
use std::time::Duration;

use amorphos_core::Packet;
use tokio::time::Instant;

use super::calls::{Calls, PendingCall};
use super::links::{LinkId, Links, Signal};
use super::packing::{Budget, Capacity, FULL, PLENTY};
use super::{Kind, Outgoing};

/// A packet up to this size is never blamed for a link that broke over a size.
const SMALLEST_GUESS: usize = 4 << 10;
/// How long links keep below the size of a packet that broke one.
const GUESS_MEMORY: Duration = Duration::from_secs(600);

/// The size of a packet that may have been too large for something on the way, by one protocol. It
/// is only a guess: a gateway closes a socket both ways when either side sends too much.
#[derive(Clone, Copy)]
struct Guess {
    rank: usize,
    bytes: usize,
    since: Instant,
}

#[derive(Default)]
pub(crate) struct Queue {
    /// Answers that wait for the primary link.
    answers: VecDeque<Outgoing>,
    /// The same of notices.
    notices: VecDeque<Outgoing>,
    /// The same of calls that handlers make, and of other calls.
    nested_calls: VecDeque<Outgoing>,
    new_calls: VecDeque<Outgoing>,
    /// The same from the outbox.
    stored: VecDeque<Outgoing>,
    guess: Option<Guess>,
    /// What is over the guess, and waits for a link by another protocol.
    oversized: VecDeque<Outgoing>,
    pub(super) calls: Calls,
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
        self.has_only_stored() && self.stored.is_empty() && self.oversized.is_empty()
    }

    /// Queues a message, for the link `via` if that is still there. Says whether it is for the
    /// primary link instead.
    pub(crate) fn push(&mut self, message: Outgoing, via: Option<LinkId>) -> bool {
        if let Some(slot) = via.and_then(|id| self.links.get(id)) {
            slot.answers.push_back(message);
            announce(&slot.signal, slot.answers.len());
            return false;
        }
        let queue = self.queue_for(&message);
        queue.push_back(message);
        let length = queue.len();
        if let Some(slot) = self.links.primary() {
            announce(&slot.signal, length);
        }
        true
    }

    fn queue_for(&mut self, message: &Outgoing) -> &mut VecDeque<Outgoing> {
        match message.kind {
            Kind::Stored(_) => &mut self.stored,
            Kind::Answer { .. } => &mut self.answers,
            Kind::Notice => &mut self.notices,
            Kind::Call { nested: true, .. } => &mut self.nested_calls,
            Kind::Call { .. } => &mut self.new_calls,
        }
    }

    /// Ends the wait for a call, which may let another be sent.
    pub(super) fn remove_call(&mut self, number: u64) -> Option<PendingCall> {
        let call = self.calls.remove(number)?;
        // Calls that time out in the queue free their memory, even if nothing can be sent.
        for queue in [&mut self.new_calls, &mut self.nested_calls] {
            let is_given_up = |first: &mut Outgoing| matches!(first.kind, Kind::Call { number, .. } if !self.calls.contains(number));
            while !call.sent && queue.pop_front_if(is_given_up).is_some() {}
        }
        let has_opened =
            |nested, queue: &VecDeque<_>| !queue.is_empty() && self.calls.free(nested) == 1;
        if call.sent && (has_opened(false, &self.new_calls) || has_opened(true, &self.nested_calls))
        {
            self.wake_primary();
        }
        Some(call)
    }

    pub(super) fn wake_primary(&self) {
        if let Some(slot) = self.links.primary() {
            slot.signal.work.notify_one();
        }
    }

    /// What waits for `link`, up to a packet, and what has waited too long. A lone message is taken
    /// whatever its size, unless it is over the guess.
    pub(crate) fn take(
        &mut self,
        link: LinkId,
        next: Budget,
        now: Instant,
    ) -> (Vec<Outgoing>, Vec<Outgoing>) {
        let Budget {
            mut capacity,
            for_stored,
            for_requests,
        } = next;
        let (mut stale, mut bytes) = (Vec::new(), Packet::OVERHEAD - 1);
        let mut batch = Vec::with_capacity(self.waiting_for(link).min(capacity.messages));
        let Some(slot) = self.links.iter().find(|slot| slot.id == link) else {
            return (batch, stale);
        };
        let (is_primary, may_lead) = (self.links.is_primary(link), self.links.may_lead(slot));
        let takes_requests = is_primary && for_requests;
        self.guess
            .take_if(|guess| now - guess.since >= GUESS_MEMORY);
        let guess = self.guess.filter(|guess| guess.rank == slot.rank);
        if let Some(guess) = guess {
            capacity.bytes = capacity.bytes.min(SMALLEST_GUESS.max(guess.bytes / 2));
        }
        while batch.len() < capacity.messages
            && let Some(slot) = self.links.get(link)
        {
            let sources = [
                (true, &mut slot.answers),
                (is_primary, &mut self.answers),
                (takes_requests, &mut self.notices),
                (
                    takes_requests && self.calls.free(true) > 0,
                    &mut self.nested_calls,
                ),
                (
                    takes_requests && self.calls.free(false) > 0,
                    &mut self.new_calls,
                ),
                (may_lead && guess.is_none(), &mut self.oversized),
                (is_primary && for_stored, &mut self.stored),
            ];
            let source = sources
                .into_iter()
                .find(|(may, queue)| *may && !queue.is_empty());
            let fits =
                |next: &mut Outgoing| batch.is_empty() || bytes + next.json.len() < capacity.bytes;
            let Some(mut message) = source.and_then(|(_, queue)| queue.pop_front_if(fits)) else {
                break;
            };
            slot.last_used = now;
            if !self.is_wanted(&message, now) {
                stale.push(message);
            } else if guess
                .is_some_and(|guess| message.json.len() + Packet::OVERHEAD >= guess.bytes)
            {
                self.oversized.push_back(message);
                self.links
                    .iter()
                    .for_each(|slot| slot.signal.work.notify_one());
            } else {
                self.mark_sent(&message, true);
                message.update_timeout(now);
                self.last_used = Some(now);
                bytes += message.json.len() + 1;
                batch.push(message);
            }
        }
        (batch, stale)
    }

    /// Notes that a link by the protocol `rank` broke over a size, having sent up to `bytes`.
    pub(super) fn guess_limit(&mut self, rank: usize, bytes: usize, now: Instant) {
        if bytes > SMALLEST_GUESS {
            self.guess = Some(Guess {
                rank,
                bytes,
                since: now,
            });
        }
    }

    /// The protocol that messages do not fit, if they have no link by another.
    pub(super) fn rank_to_avoid(&self) -> Option<usize> {
        let rank = self.guess.filter(|_| !self.oversized.is_empty())?.rank;
        let has_other = self
            .links
            .iter()
            .any(|slot| slot.rank != rank && self.links.may_lead(slot));
        (!has_other).then_some(rank)
    }

    /// For when no other protocol can be had: gives up what is over the guess, with the guess. One
    /// that has stood for `patience` is put to the test instead.
    pub(super) fn give_up_oversized(
        &mut self,
        patience: Duration,
        now: Instant,
    ) -> Option<(Vec<Outgoing>, usize)> {
        self.guess.take_if(|guess| now - guess.since >= patience);
        self.links
            .iter()
            .for_each(|slot| slot.signal.work.notify_one());
        let bytes = self.guess?.bytes;
        Some((self.oversized.drain(..).collect(), bytes))
    }

    fn is_wanted(&self, message: &Outgoing, now: Instant) -> bool {
        match &message.kind {
            Kind::Call { number, .. } => self.calls.contains(*number),
            Kind::Stored(id) if id.strong_count() == 0 => false,
            _ => now < message.deadline,
        }
    }

    fn mark_sent(&mut self, message: &Outgoing, sent: bool) {
        if let Kind::Call { number, .. } = message.kind {
            self.calls.mark_sent(number, sent);
        }
    }

    /// Puts messages that certainly did not arrive back at the front.
    pub(crate) fn put_back(&mut self, messages: Vec<Outgoing>) {
        for message in messages.into_iter().rev() {
            self.mark_sent(&message, false);
            self.queue_for(&message).push_front(message);
        }
        self.wake_primary();
    }

    /// Takes out what `picks` does.
    pub(crate) fn remove(&mut self, picks: impl Fn(&Outgoing) -> bool) -> Vec<Outgoing> {
        let mut removed = Vec::new();
        for queue in [
            &mut self.answers,
            &mut self.notices,
            &mut self.nested_calls,
            &mut self.new_calls,
            &mut self.oversized,
            &mut self.stored,
        ] {
            let (picked, kept): (Vec<_>, Vec<_>) =
                std::mem::take(queue).into_iter().partition(&picks);
            *queue = kept.into();
            removed.extend(picked);
        }
        removed
    }

    /// Whether only the outbox waits for a link.
    pub(super) fn has_only_stored(&self) -> bool {
        [
            &self.answers,
            &self.notices,
            &self.nested_calls,
            &self.new_calls,
        ]
        .iter()
        .all(|queue| queue.is_empty())
    }

    /// The messages that `link` could take now, queue by queue.
    fn ready_for(
        &self,
        link: LinkId,
    ) -> impl Iterator<Item = impl ExactSizeIterator<Item = &Outgoing>> {
        let own = self.links.iter().find(|slot| slot.id == link);
        let shared = self.links.is_primary(link).then(|| {
            [
                (&self.answers, usize::MAX),
                (&self.notices, usize::MAX),
                (&self.nested_calls, self.calls.free(true)),
                (&self.new_calls, self.calls.free(false)),
                (&self.stored, usize::MAX),
            ]
        });
        let own = own.map(|slot| (&slot.answers, usize::MAX));
        let queues = own.into_iter().chain(shared.into_iter().flatten());
        queues.map(|(queue, most)| queue.iter().take(most))
    }

    pub(super) fn waiting_for(&self, link: LinkId) -> usize {
        self.ready_for(link).map(|messages| messages.len()).sum()
    }

    /// Whether what waits for `link` is more than a lone message, and less than a full packet.
    pub(crate) fn has_part_of_a_packet(&self, link: LinkId, capacity: Capacity) -> bool {
        let sizes = self
            .ready_for(link)
            .flatten()
            .map(|message| message.json.len());
        (2..capacity.messages).contains(&self.waiting_for(link))
            && sizes.sum::<usize>() < capacity.bytes
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::base::meter::{Meter, Total};

    const BUDGET: Budget = Budget {
        capacity: Capacity {
            bytes: 1 << 20,
            messages: 1024,
        },
        for_stored: true,
        for_requests: true,
    };

    pub(crate) fn outgoing(json: String, kind: Kind, deadline: Instant) -> Outgoing {
        let room = Meter::new("", 1, &Total::new("", 1)).take(0).unwrap();
        Outgoing::new(json, kind, deadline, room)
    }

    pub(crate) fn notice(bytes: usize, now: Instant) -> Outgoing {
        outgoing(
            "x".repeat(bytes),
            Kind::Notice,
            now + Duration::from_secs(3600),
        )
    }

    fn stored(bytes: usize, id: &Arc<str>, now: Instant) -> Outgoing {
        let mut message = notice(bytes, now);
        message.kind = Kind::Stored(Arc::downgrade(id));
        message
    }

    fn linked() -> (Queue, LinkId, Instant) {
        let (now, mut queue) = (Instant::now(), Queue::default());
        let link = queue.links.add(0, true, now).id;
        (queue, link, now)
    }

    fn sizes(queue: &mut Queue, link: LinkId, room: Budget, now: Instant) -> Vec<usize> {
        queue
            .take(link, room, now)
            .0
            .iter()
            .map(|message| message.json.len())
            .collect()
    }

    #[test]
    fn stored_messages_go_last_and_only_where_there_is_a_place_for_them() {
        let ((mut queue, link, now), id) = (linked(), Arc::from("id"));
        queue.push(stored(1, &id, now), None);
        queue.push(notice(2, now), None);
        queue.push(notice(3, now), Some(link));
        assert_eq!(sizes(&mut queue, link, BUDGET, now), [3, 2, 1]);
        queue.push(stored(1, &id, now), None);
        queue.push(notice(2, now), None);
        assert_eq!(
            sizes(
                &mut queue,
                link,
                Budget {
                    for_stored: false,
                    ..BUDGET
                },
                now
            ),
            [2]
        );
    }

    #[test]
    fn what_nobody_waits_for_is_not_sent() {
        let (mut queue, link, now) = linked();
        queue.push(stored(1, &Arc::from("dropped"), now), None);
        queue.push(outgoing("late".into(), Kind::Notice, now), None);
        queue.push(
            outgoing(
                "given up".into(),
                Kind::Call {
                    number: 7,
                    nested: false,
                },
                now + GUESS_MEMORY,
            ),
            None,
        );
        let (batch, stale) = queue.take(link, BUDGET, now);
        assert_eq!((batch.len(), stale.len()), (0, 3));
    }

    #[test]
    fn a_small_packet_is_never_blamed_for_a_size() {
        let (mut queue, link, now) = linked();
        queue.guess_limit(0, 212, now);
        queue.push(notice(100_000, now), None);
        assert_eq!(sizes(&mut queue, link, BUDGET, now), [100_000]);
    }

    #[test]
    fn what_is_over_a_guess_takes_another_protocol() {
        let (mut queue, link, now) = linked();
        queue.guess_limit(0, 70_000, now);
        queue.push(notice(80_000, now), None);
        queue.push(notice(10, now), None);
        assert_eq!(
            (sizes(&mut queue, link, BUDGET, now), queue.rank_to_avoid()),
            (vec![10], Some(0))
        );
        let other = queue.links.add(1, true, now).id;
        assert_eq!(
            (queue.rank_to_avoid(), sizes(&mut queue, other, BUDGET, now)),
            (None, vec![80_000])
        );
    }

    #[test]
    fn with_no_other_protocol_a_guess_is_soon_put_to_the_test() {
        let ((mut queue, link, now), patience) = (linked(), Duration::from_secs(30));
        queue.guess_limit(0, 70_000, now);
        for (at, is_given_up) in [(now, true), (now + patience, false)] {
            queue.push(notice(80_000, now), None);
            assert!(sizes(&mut queue, link, BUDGET, at).is_empty());
            assert_eq!(queue.give_up_oversized(patience, at).is_some(), is_given_up);
        }
        assert_eq!(sizes(&mut queue, link, BUDGET, now + patience), [80_000]);
    }
}
