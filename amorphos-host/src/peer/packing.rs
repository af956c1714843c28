//! When a link's next packet leaves, and how much it holds. Given the time; it reads no clock.
//!
//! A packet for each message would spend the time in the kernel. One packet for all would have the
//! two hosts take turns, each idle while the other works. Packets of [`PLENTY`] to [`FULL`]
//! keep both busy.

use std::time::Duration;

use tokio::time::Instant;

use crate::base::{Error, ErrorKind};

/// The messages that make a packet worth sending while more are coming.
pub(super) const PLENTY: usize = 32;
/// The most messages in a packet for a quick link.
pub(super) const FULL: usize = 128;
/// A link that takes longer over a packet is what holds messages up, so it gets all that fit.
const QUICK_SEND: Duration = Duration::from_millis(5);
/// A link that takes longer over a packet gets one at a time, of a size that takes half of this.
const SLOW_SEND: Duration = Duration::from_secs(2);
const SMALLEST_PACKET: usize = 16 << 10;
/// The messages in a link's first packets, where the peer may handle each before it replies.
const FIRST_MESSAGES: usize = 16;
/// How long such a peer should take over a packet.
const COMFORTABLE: Duration = Duration::from_millis(1500);
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// How much one packet may hold.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Capacity {
    pub(crate) bytes: usize,
    pub(crate) messages: usize,
}

/// What the next packet may hold.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Budget {
    pub(crate) capacity: Capacity,
    /// Stored messages leave a place free for calls and answers.
    pub(crate) for_stored: bool,
    /// Requests leave the last place free for answers, which the peer may need to end the others.
    pub(crate) for_requests: bool,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Next {
    Pack(Budget),
    /// Until a packet has ended, or this time has come.
    Wait(Option<Instant>),
}

/// What to do with the messages of a packet that has ended.
#[derive(Debug, PartialEq)]
pub(crate) enum Then {
    Forget,
    PutBack,
    Fail,
    FailAndClose,
}

pub(crate) struct Packing {
    /// Shrinks when something on the way refuses a packet.
    capacity: Capacity,
    concurrency: usize,
    /// The bytes in a packet, while the link is slow.
    slow_bytes: Option<usize>,
    /// The messages in a packet, by how long the peer takes over them.
    paced_messages: Option<usize>,
    under_way: usize,
    /// The last packet was taken within [`QUICK_SEND`].
    is_quick: bool,
    last_sent: Instant,
    paused_until: Option<Instant>,
    pub(super) largest_packet: usize,
    pub(super) has_carried: bool,
}

impl Packing {
    pub(crate) fn new(capacity: Capacity, concurrency: usize, now: Instant) -> Self {
        Self {
            capacity,
            concurrency: concurrency.max(1),
            slow_bytes: None,
            paced_messages: None,
            under_way: 0,
            is_quick: false,
            last_sent: now,
            paused_until: None,
            largest_packet: 0,
            has_carried: false,
        }
    }

    /// Starts with few messages in a packet, and follows the time that the peer takes over them.
    /// Keeps the last place for answers.
    pub(crate) fn allow_for_handlers(&mut self) {
        self.paced_messages = Some(FIRST_MESSAGES);
    }

    /// Starts with one small packet at a time, as after a timeout.
    pub(crate) fn slow_down(&mut self) {
        self.slow_bytes = Some(SMALLEST_PACKET);
    }

    /// `is_small` says whether what waits is more than a lone message, and less than a packet.
    pub(crate) fn next(&self, now: Instant, is_small: impl FnOnce(Capacity) -> bool) -> Next {
        let paused_until = self.paused_until.filter(|until| now < *until);
        if paused_until.is_some() || self.under_way >= self.concurrency {
            return Next::Wait(paused_until);
        }
        let mut capacity = self.capacity;
        capacity.bytes = capacity.bytes.min(self.slow_bytes.unwrap_or(usize::MAX));
        capacity.messages = capacity
            .messages
            .min(self.paced_messages.unwrap_or(usize::MAX));
        let for_answers = self.paced_messages.is_some() && self.concurrency > 2;
        let stored = match self.slow_bytes {
            Some(_) => 1,
            None => (self.concurrency - usize::from(for_answers) - 1).max(1),
        };
        if self.under_way > stored && !for_answers {
            return Next::Wait(None);
        }
        if self.is_quick {
            capacity.messages = capacity.messages.min(FULL);
            // A quick link is soon free, and by then the packet has grown.
            let overdue = self.last_sent + QUICK_SEND;
            if self.under_way > 0 && now < overdue && is_small(capacity) {
                return Next::Wait(Some(overdue));
            }
        }
        Next::Pack(Budget {
            capacity,
            for_stored: self.under_way < stored,
            for_requests: self.under_way <= stored,
        })
    }

    pub(crate) fn sent(&mut self, bytes: usize, now: Instant) {
        self.under_way += 1;
        self.largest_packet = self.largest_packet.max(bytes);
        self.last_sent = now;
    }

    fn adapt(&mut self, Capacity { bytes, messages }: Capacity, time: Duration) {
        if let Some(paced) = &mut self.paced_messages {
            let fitting = (messages as f64 * COMFORTABLE.div_duration_f64(time).min(4.0)) as usize;
            *paced = fitting.max(if time > COMFORTABLE { 2 } else { *paced });
        }
        if time > SLOW_SEND {
            let in_half_the_time = bytes as f64 * (SLOW_SEND / 2).div_duration_f64(time);
            self.slow_bytes = Some(SMALLEST_PACKET.max(in_half_the_time as usize));
        } else if time < SLOW_SEND / 2 {
            let grown = self.slow_bytes.map(|slow| slow.max(bytes * 2));
            self.slow_bytes = grown.filter(|grown| *grown < self.capacity.bytes);
        }
    }

    /// Takes in how long the link took over `packet`, or why it failed.
    pub(crate) fn ended(
        &mut self,
        packet: Capacity,
        outcome: &Result<Duration, Error>,
        now: Instant,
    ) -> Then {
        self.under_way -= 1;
        self.is_quick = outcome.as_ref().is_ok_and(|time| *time < QUICK_SEND);
        let error = match outcome {
            Ok(time) => {
                self.has_carried = true;
                self.adapt(packet, *time);
                return Then::Forget;
            }
            Err(error) => error,
        };
        match error.kind() {
            _ if error.may_have_been_delivered() => Then::FailAndClose,
            ErrorKind::TooLarge if packet.messages > 1 => {
                self.capacity.bytes = self.capacity.bytes.min(packet.bytes / 2);
                Then::PutBack
            }
            ErrorKind::TooLarge => Then::Fail,
            ErrorKind::Overloaded => {
                let wait = error.retry_after().unwrap_or(Duration::from_secs(1));
                self.paused_until = Some(now + wait.clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
                Then::PutBack
            }
            _ => Then::FailAndClose,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WHOLE: Capacity = Capacity {
        bytes: 1 << 20,
        messages: 1024,
    };
    const PACKET: Capacity = Capacity {
        bytes: 8000,
        messages: 10,
    };

    fn pack(capacity: Capacity) -> Next {
        Next::Pack(Budget {
            capacity,
            for_stored: true,
            for_requests: true,
        })
    }

    #[test]
    fn stored_messages_leave_the_last_place_free() {
        let now = Instant::now();
        let mut packing = Packing::new(WHOLE, 4, now);
        (0..3).for_each(|_| packing.sent(100, now));
        let room = Budget {
            capacity: WHOLE,
            for_stored: false,
            for_requests: true,
        };
        assert_eq!(packing.next(now, |_| false), Next::Pack(room));
    }

    #[test]
    fn stored_messages_leave_a_place_for_calls_and_calls_one_for_answers() {
        let now = Instant::now();
        let mut packing = Packing::new(WHOLE, 5, now);
        packing.allow_for_handlers();
        let capacity = Capacity {
            messages: FIRST_MESSAGES,
            ..WHOLE
        };
        (0..2).for_each(|_| packing.sent(100, now));
        for (for_stored, for_requests) in [(true, true), (false, true), (false, false)] {
            let room = Budget {
                capacity,
                for_stored,
                for_requests,
            };
            assert_eq!(packing.next(now, |_| false), Next::Pack(room));
            packing.sent(100, now);
        }
        assert_eq!(packing.next(now, |_| false), Next::Wait(None));
    }

    #[test]
    fn answers_keep_their_place_when_a_full_link_turns_slow() {
        let now = Instant::now();
        let mut packing = Packing::new(WHOLE, 5, now);
        packing.allow_for_handlers();
        (0..4).for_each(|_| packing.sent(100, now));
        packing.slow_down();
        let next = packing.next(now, |_| false);
        assert!(matches!(next, Next::Pack(room) if !room.for_requests));
    }

    #[test]
    fn packets_start_small_and_settle_at_what_the_peer_handles_in_good_time() {
        for (millis_each, sizes) in [
            (1, [16, 64, 256, 1024]),
            (50, [16, 30, 30, 30]),
            (1000, [16, 2, 2, 2]),
        ] {
            let now = Instant::now();
            let mut packing = Packing::new(WHOLE, 5, now);
            packing.allow_for_handlers();
            for messages in sizes {
                let Next::Pack(room) = packing.next(now, |_| false) else {
                    panic!("it has room");
                };
                assert!(
                    room.capacity.messages.abs_diff(messages) <= messages / 30,
                    "{room:?}"
                );
                packing.sent(100, now);
                let time = Duration::from_millis(millis_each * messages as u64);
                packing.ended(
                    Capacity {
                        bytes: 100,
                        messages,
                    },
                    &Ok(time),
                    now,
                );
            }
        }
    }

    #[test]
    fn a_slow_link_gets_one_small_packet_at_a_time_until_it_is_quicker() {
        let now = Instant::now();
        let (mut packing, _) = after(Ok(SLOW_SEND * 2), now);
        let mut bytes = SMALLEST_PACKET;
        while bytes < WHOLE.bytes {
            let capacity = Capacity { bytes, ..WHOLE };
            assert_eq!(packing.next(now, |_| false), pack(capacity));
            packing.sent(bytes, now);
            assert_eq!(
                packing.next(now, |_| false),
                Next::Pack(Budget {
                    capacity,
                    for_stored: false,
                    for_requests: true,
                })
            );
            packing.ended(capacity, &Ok(SLOW_SEND / 4), now);
            bytes *= 2;
        }
        packing.sent(bytes, now);
        assert_eq!(packing.next(now, |_| false), pack(WHOLE));
    }

    fn after(outcome: Result<Duration, Error>, now: Instant) -> (Packing, Then) {
        let mut packing = Packing::new(WHOLE, 4, now);
        packing.sent(PACKET.bytes, now);
        let then = packing.ended(PACKET, &outcome, now);
        (packing, then)
    }

    #[test]
    fn a_quick_link_gets_smaller_packets_and_a_slow_one_all_that_fit() {
        let now = Instant::now();
        let next = |time| after(Ok(time), now).0.next(now, |_| true);
        assert_eq!(
            next(QUICK_SEND / 2),
            pack(Capacity {
                messages: FULL,
                ..WHOLE
            })
        );
        assert_eq!(next(QUICK_SEND), pack(WHOLE));
    }

    #[test]
    fn a_small_packet_waits_briefly_for_a_busy_quick_link() {
        let now = Instant::now();
        let (mut packing, _) = after(Ok(Duration::ZERO), now);
        packing.sent(100, now);
        assert_eq!(
            packing.next(now, |_| true),
            Next::Wait(Some(now + QUICK_SEND))
        );
        assert!(matches!(packing.next(now, |_| false), Next::Pack(_)));
        assert!(matches!(
            packing.next(now + QUICK_SEND, |_| true),
            Next::Pack(_)
        ));
    }

    #[test]
    fn no_more_packets_are_under_way_than_the_link_takes() {
        let now = Instant::now();
        let mut packing = Packing::new(WHOLE, 1, now);
        packing.sent(100, now);
        assert_eq!(packing.next(now, |_| false), Next::Wait(None));
    }

    #[test]
    fn a_packet_that_is_too_large_is_halved() {
        let now = Instant::now();
        let (packing, then) = after(Err(Error::new(ErrorKind::TooLarge, "")), now);
        assert_eq!(then, Then::PutBack);
        assert_eq!(
            packing.next(now, |_| false),
            pack(Capacity {
                bytes: 4000,
                ..WHOLE
            })
        );
    }

    #[test]
    fn an_overloaded_peer_is_left_alone_for_as_long_as_it_asks_within_a_cap() {
        let now = Instant::now();
        for (asked, wait) in [(7, Duration::from_secs(7)), (86_400, LONGEST_PAUSE)] {
            let error =
                Error::new(ErrorKind::Overloaded, "").with_retry_after(Duration::from_secs(asked));
            let (packing, then) = after(Err(error), now);
            assert_eq!(
                (then, packing.next(now, |_| false)),
                (Then::PutBack, Next::Wait(Some(now + wait)))
            );
            assert_eq!(packing.next(now + wait, |_| false), pack(WHOLE));
        }
    }

    #[test]
    fn a_packet_that_may_have_arrived_is_never_put_back() {
        for kind in [
            ErrorKind::TooLarge,
            ErrorKind::Overloaded,
            ErrorKind::Unreachable,
        ] {
            let error = Error::new(kind, "").possibly_delivered();
            assert_eq!(after(Err(error), Instant::now()).1, Then::FailAndClose);
        }
    }
}
