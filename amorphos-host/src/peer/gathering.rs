//! When a packet leaves, and with how many messages.
//!
//! A packet for each message would spend the time in the kernel. One packet for all would have the
//! two hosts take turns, each idle while the other works. Packets of [`PLENTY`] keep both busy.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use super::links::Signal;
use super::{LinkId, Peer, State};

/// The messages that make a packet worth sending while more are coming.
pub(super) const PLENTY: usize = 64;
/// A link that takes longer over a packet is what holds messages up, so it gets full ones.
pub(super) const QUICK_SEND: Duration = Duration::from_millis(5);

impl Peer {
    /// Lets tasks that are ready queue their messages too. A lone message does not wait.
    pub(super) async fn gather(&self, link: LinkId, signal: &Signal) {
        let plenty = signal.plenty.notified();
        let worth_waiting = {
            let mut state = self.state.lock();
            let more_to_come = self.running.used() > 1 || state.calls.len() > 1;
            more_to_come && state.waiting_for(link) < PLENTY
        };
        if worth_waiting {
            tokio::select! {
                biased;
                () = plenty => {}
                () = tokio::task::yield_now() => {}
            }
        }
    }

    /// Has the reader of `link` let the answers to one packet leave before it reads the next.
    pub(crate) async fn make_way(&self, link: LinkId) {
        if self.state.lock().waiting_for(link) < PLENTY / 2 {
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
    fn waiting_for(&mut self, link: LinkId) -> usize {
        let answers = self.links.get(link).map_or(0, |slot| slot.answers.len());
        match self.links.is_primary(link) {
            true => answers + self.queue.len(),
            false => answers,
        }
    }
}

impl Signal {
    /// Tells the link's driver that a queue of its has grown to `length`.
    pub(super) fn queued(&self, length: usize) {
        self.work.notify_one();
        if length == PLENTY {
            self.plenty.notify_waiters();
        }
    }
}
