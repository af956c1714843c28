//! When a packet leaves, and with how many messages.
//!
//! A packet for each message would spend the time in the kernel. One packet for all would have the
//! two hosts take turns, each idle while the other works. Packets of [`PLENTY`] to [`FULL`]
//! keep both busy.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use super::links::Signal;
use super::queue::Capacity;
use super::{LinkId, Outgoing, Peer, State};

/// The messages that make a packet worth sending while more are coming.
pub(super) const PLENTY: usize = 32;
/// The most messages in a packet for a quick link.
pub(super) const FULL: usize = 128;
/// A link that takes longer over a packet is what holds messages up, so it gets all that fit.
pub(super) const QUICK_SEND: Duration = Duration::from_millis(5);

impl Peer {
    /// Lets tasks that are ready queue their messages too. A lone message does not wait.
    pub(super) async fn gather(&self, link: LinkId, signal: &Signal) {
        let plenty = signal.plenty.notified();
        let worth_waiting = {
            let state = self.state.lock();
            let more_to_come = self.running.used() > 1 || state.calls.len() > 1;
            more_to_come && (1..PLENTY).contains(&state.waiting_for(link))
        };
        if worth_waiting {
            tokio::select! {
                biased;
                () = plenty => {}
                () = tokio::task::yield_now() => {}
            }
        }
    }

    /// Whether what waits for `link` is more than a lone message, and less than a full packet.
    pub(super) fn has_part_of_a_packet(&self, link: LinkId, capacity: Capacity) -> bool {
        let state = self.state.lock();
        let bytes = || {
            state
                .queues_of(link)
                .flatten()
                .map(|message| message.json.len())
        };
        (2..capacity.messages).contains(&state.waiting_for(link))
            && bytes().sum::<usize>() < capacity.bytes
    }

    /// Has the reader of `link` let the answers to one packet leave before it reads the next.
    pub(crate) async fn make_way(&self, link: LinkId) {
        if self.state.lock().waiting_for(link) < PLENTY / 4 {
            return;
        }
        // Unlike `yield_now`, this leaves the reader where an idle thread can take it at once.
        let mut woken = false;
        poll_fn(|cx| {
            if std::mem::replace(&mut woken, true) {
                return Poll::Ready(());
            }
            cx.waker().wake_by_ref();
            Poll::Pending
        })
        .await;
    }
}

impl State {
    fn queues_of(&self, link: LinkId) -> impl Iterator<Item = &VecDeque<Outgoing>> {
        let slot = self.links.iter().find(|slot| slot.id == link);
        let shared = self.links.is_primary(link).then_some(&self.queue);
        slot.map(|slot| &slot.answers).into_iter().chain(shared)
    }

    pub(super) fn waiting_for(&self, link: LinkId) -> usize {
        self.queues_of(link).map(VecDeque::len).sum()
    }
}

impl Signal {
    /// Tells the link's driver that a queue of its has grown by one, to `length`. A driver that
    /// leaves messages in a queue comes back for them unasked, so most lengths are no news.
    pub(super) fn queued(&self, length: usize) {
        if length == 1 || length == FULL {
            self.work.notify_one();
        } else if length == PLENTY {
            self.plenty.notify_waiters();
        }
    }
}
