//! One peer, as the tasks that deal with it share it. Whoever waits for a message hears if it fails.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use amorphos_core::{ConnectionInfo, DropReason, HostName};
use compact_str::CompactString;
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::Instant;

use super::calls::{Outcome, PendingCall};
use super::cancellations::Cancellations;
use super::dialling::Dialling;
use super::links::{LinkId, Signal, Slot};
use super::packing::{Budget, PLENTY};
use super::queue::Queue;
use super::under_way::UnderWay;
use super::{Kind, Outgoing};
use crate::base::meter::{Charge, Exhausted, Meter};
use crate::base::stats::{LinkStatus, PeerStatus};
use crate::base::{Counters, Error};

/// Hears what becomes of a peer's stored messages. It is called with the peer locked.
pub(crate) trait Watcher: Send + Sync {
    fn undelivered(&self, id: &str, error: &Error);
    /// This one has to wait, and the others need not.
    fn postponed(&self, id: &str, error: &Error);
    /// Nobody can tell which of them got through.
    fn link_lost(&self, error: &Error);
    fn sign_of_life(&self);
}

/// Another host, or this one as the sender of its own local requests.
pub(crate) struct Peer {
    pub(crate) name: HostName,
    pub(crate) is_local: bool,
    pub(crate) queued: Arc<Meter>,
    pub(crate) running: Arc<Meter>,
    pub(crate) running_bytes: Arc<Meter>,
    pub(super) counters: Arc<Counters>,
    pub(super) state: CachePadded<Mutex<State>>,
    pub(super) wake_connecting: Notify,
    pub(crate) cancellations: Mutex<Option<Box<Cancellations>>>,
    /// Marked whenever a link opens that may mean that the peer is back.
    pub(crate) linked: watch::Sender<()>,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) queue: Queue,
    pub(super) dialling: Dialling,
    pub(super) under_way: UnderWay,
    /// A packet has timed out, so the next link starts slowly.
    pub(super) is_slow: bool,
    /// Its entry for the connection protocol of the latest link.
    pub(super) offer: Option<ConnectionInfo>,
    /// Removed from the table.
    pub(super) retired: bool,
    pub(super) watcher: Option<Arc<dyn Watcher>>,
    /// The watcher wants to know when the peer is next heard from.
    awaited: bool,
    pub(super) last_error: Option<Error>,
    pub(super) last_heard: Option<Instant>,
    /// When we first asked it something after `last_heard`.
    asked: Option<Instant>,
    /// The rank of the link that took our latest packet, unless a dial has failed since.
    pub(super) sent_by: Option<usize>,
    /// The rank of the protocol of its latest packet that came by no link.
    pub(super) posted_by: Option<usize>,
    pub(super) sent: u64,
    received: u64,
}

impl Peer {
    /// Notes a sign of life, with the number of messages that it brought.
    pub(crate) fn heard_from(&self, link: Option<LinkId>, messages: usize) {
        let now = Instant::now();
        let mut state = self.state.lock();
        (state.last_heard, state.asked) = (Some(now), None);
        state.received += messages as u64;
        if messages > 0 {
            state.queue.last_used = Some(now);
        }
        if let Some(slot) = link.and_then(|id| state.queue.links.get(id)) {
            slot.last_used = now;
        }
        if std::mem::take(&mut state.awaited)
            && let Some(watcher) = &state.watcher
        {
            watcher.sign_of_life();
        }
    }

    /// Whether it publishes `parameter` as `true`, to say that it has some ability.
    pub(crate) fn supports(&self, parameter: &str) -> bool {
        let state = self.state.lock();
        let value = state
            .offer
            .as_ref()
            .and_then(|offer| offer.parameter(parameter));
        self.is_local || value.is_some_and(|value| *value == true)
    }

    /// Notes how many stored messages it has not yet answered, since they leave less room for calls.
    pub(crate) fn set_stored_in_flight(&self, count: usize) {
        let queue = &mut self.state.lock().queue;
        if std::mem::replace(&mut queue.calls.stored_in_flight, count) > count
            && !queue.calls.is_empty()
        {
            queue.wake_primary();
        }
    }

    pub(crate) fn set_watcher(&self, watcher: Option<Arc<dyn Watcher>>) {
        self.state.lock().watcher = watcher;
    }

    /// Has the watcher told of the next sign of life, and gives the time of the last.
    pub(crate) fn await_sign_of_life(&self) -> Option<Instant> {
        let mut state = self.state.lock();
        state.awaited = true;
        state.last_heard
    }

    /// Has every link check that its peer's key still stands and the peer is still allowed.
    pub(crate) fn review_links(&self) {
        self.state
            .lock()
            .queue
            .links
            .iter()
            .for_each(|slot| slot.signal.review.notify_one());
    }

    pub(crate) fn last_error(&self) -> Option<Error> {
        self.state.lock().last_error.clone()
    }

    /// Has it dialled although nothing is queued. Ends when a dial fails or a link opens.
    pub(crate) async fn dial(&self) {
        let (probe, ended) = oneshot::channel();
        {
            let mut state = self.state.lock();
            if !state.queue.links.is_empty() {
                return;
            }
            (state.dialling.probe, state.dialling.urgent) = (Some(probe), true);
        }
        self.wake_connecting.notify_one();
        _ = ended.await;
    }

    /// Registers a call before its request is queued or run.
    pub(crate) fn expect_answer(&self, number: u64) -> oneshot::Receiver<Outcome> {
        let (caller, outcome) = oneshot::channel();
        self.state.lock().queue.calls.add(
            number,
            PendingCall {
                caller,
                sent: self.is_local,
            },
        );
        outcome
    }

    /// Ends a call, and says whether anyone was waiting.
    pub(crate) fn end_call(&self, number: u64, outcome: Outcome) -> bool {
        let call = self.state.lock().queue.remove_call(number);
        call.is_some_and(|call| call.caller.send(outcome).is_ok())
    }

    /// Gives a call up, so that its request is not sent from now on. Says whether it has been, or
    /// `None` if the call had ended already.
    pub(crate) fn abandon_call(&self, number: u64) -> Option<bool> {
        self.state
            .lock()
            .queue
            .remove_call(number)
            .map(|call| call.sent)
    }

    /// Takes room for a message, but not the last sixteenth of the queue. That is for refusals, so
    /// that a busy peer still hears why.
    pub(crate) fn reserve(&self, bytes: usize) -> Result<Charge, Exhausted> {
        self.queued.has_room(bytes, 16)?;
        self.queued.take(bytes)
    }

    /// Whether more requests could at least be refused.
    pub(crate) fn room_for_answers(&self) -> Result<(), Exhausted> {
        self.queued.has_room(0, 32)
    }

    /// Queues a message, for the link `via` if that is still there.
    pub(crate) fn enqueue(&self, message: Outgoing, via: Option<LinkId>) {
        let mut state = self.state.lock();
        if matches!(message.kind, Kind::Call { .. } | Kind::Stored(_)) {
            state.asked.get_or_insert_with(Instant::now);
        }
        if let Some(message) = state.under_way.admit(message, Instant::now)
            && state.queue.push(message, via)
        {
            state.dialling.urgent = true;
            self.dial_if_unlinked(&state);
        }
    }

    /// Lets the outbox send the messages with these ids again.
    pub(super) fn stored_packet_ended(&self, ids: Vec<CompactString>, was_taken: bool) {
        if ids.is_empty() {
            return;
        }
        let repeats = self
            .state
            .lock()
            .under_way
            .ended(ids, was_taken, Instant::now());
        repeats
            .into_iter()
            .for_each(|repeat| self.enqueue(repeat, None));
    }

    /// Puts messages that certainly did not arrive back at the front of the queue.
    pub(super) fn put_back(&self, messages: Vec<Outgoing>) {
        let mut state = self.state.lock();
        state.dialling.urgent |= !messages.is_empty();
        state.queue.put_back(messages);
        self.dial_if_unlinked(&state);
    }

    fn dial_if_unlinked(&self, state: &State) {
        if state.queue.links.primary().is_none() || state.queue.rank_to_avoid().is_some() {
            self.wake_connecting.notify_one();
        }
    }

    pub(super) fn take_batch(&self, link: LinkId, room: Budget, now: Instant) -> Vec<Outgoing> {
        let mut state = self.state.lock();
        let (batch, stale) = state.queue.take(link, room, now);
        if state.queue.rank_to_avoid().is_some() {
            self.wake_connecting.notify_one();
        }
        drop(state);
        self.count_undeliverable(&stale);
        batch
    }

    /// Sorts out a packet that a link failed to send.
    pub(super) fn send_failed(&self, mut batch: Vec<Outgoing>, error: &Error) {
        let failed = batch
            .extract_if(.., |message| !message.survives(error))
            .collect();
        self.put_back(batch);
        self.fail(failed, error);
    }

    /// Sorts out messages that are over a guessed limit. A guess never ends a stored message.
    pub(super) fn too_large_by_guess(&self, mut messages: Vec<Outgoing>, error: &Error) {
        messages.retain(|message| {
            let Kind::Stored(id) = &message.kind else {
                return true;
            };
            if let (Some(id), Some(watcher)) = (id.upgrade(), &self.state.lock().watcher) {
                watcher.postponed(&id, error);
            }
            false
        });
        // Nor does it end one of the peer's, so an answer becomes a failure that is worth a retry.
        let answers = messages.extract_if(.., |message| message.shrink("unavailable", error));
        self.put_back(answers.collect());
        self.fail(messages, error);
    }

    /// Frees the room of what has waited past its deadline.
    pub(super) fn purge(&self) {
        let now = Instant::now();
        let stale = self
            .state
            .lock()
            .queue
            .remove(|message| message.deadline <= now);
        self.count_undeliverable(&stale);
    }

    /// Callers and the outbox keep their own time, so only the rest needs counting.
    fn count_undeliverable(&self, messages: &[Outgoing]) {
        for message in messages {
            if matches!(message.kind, Kind::Notice | Kind::Answer { .. }) {
                self.counters.dropped(&self.name, DropReason::Undeliverable);
            }
        }
    }

    /// Tells whoever waits for each message that it failed.
    pub(super) fn fail(&self, messages: Vec<Outgoing>, error: &Error) {
        self.count_undeliverable(&messages);
        for message in messages {
            match message.kind {
                Kind::Call { number, .. } => _ = self.end_call(number, Err(error.clone())),
                Kind::Stored(id) => {
                    if let (Some(id), Some(watcher)) = (id.upgrade(), &self.state.lock().watcher) {
                        watcher.undelivered(&id, error);
                    }
                }
                Kind::Notice | Kind::Answer { .. } => {}
            }
        }
    }

    /// Lets tasks that are ready queue their messages too. A lone message does not wait.
    pub(super) async fn gather(&self, link: LinkId, signal: &Signal) {
        let plenty = signal.plenty.notified();
        let worth_waiting = {
            let queue = &self.state.lock().queue;
            let more_to_come = self.running.used() > 1 || queue.calls.len() > 1;
            more_to_come && (1..PLENTY).contains(&queue.waiting_for(link))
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
    pub(super) async fn make_way(&self, link: LinkId) {
        if self.state.lock().queue.waiting_for(link) < PLENTY / 4 {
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

    /// Whether a shutdown that waited longer could still get something to or from this peer.
    pub(crate) fn is_flushing(&self) -> bool {
        let state = self.state.lock();
        let reachable = state.queue.links.primary().is_some()
            || state.dialling.urgent
            || state.last_error.is_none();
        reachable && (self.queued.used() > 0 || !state.queue.calls.is_empty())
    }

    pub(crate) fn has_links(&self) -> bool {
        !self.state.lock().queue.links.is_empty()
    }

    /// Ends every call and lets go of all that is queued.
    pub(crate) fn stop(&self) {
        let mut state = std::mem::take(&mut *self.state.lock());
        state.queue.calls.fail_all(&Error::stopped());
    }

    pub(crate) fn status(&self, protocols: &[String]) -> PeerStatus {
        let state = self.state.lock();
        let link = |slot: &Slot| LinkStatus {
            protocol: protocols[slot.rank].clone(),
            dialled: slot.dialled,
            age: slot.since.elapsed(),
        };
        let mut links: Vec<_> = state.queue.links.iter().collect();
        links.sort_by_key(|slot| {
            (
                !state.queue.links.is_primary(slot.id),
                std::cmp::Reverse(slot.id),
            )
        });
        PeerStatus {
            host: self.name.clone(),
            links: links.into_iter().map(link).collect(),
            last_error: state.last_error.clone(),
            last_heard: state.last_heard.map(|heard| heard.elapsed()),
            unanswered_for: state.asked.map(|asked| asked.elapsed()),
            is_kept_linked: state.dialling.is_kept,
            sent: state.sent,
            received: state.received,
            calls: state.queue.calls.len(),
            running: self.running.used(),
            queued_bytes: self.queued.used(),
        }
    }
}
