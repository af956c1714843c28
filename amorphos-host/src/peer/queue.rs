use std::sync::{Arc, Weak};

use amorphos_core::{DropReason, Failure, Packet};
use tokio::time::Instant;

use super::{LinkId, Peer, State};
use crate::meter::{Charge, Exhausted};
use crate::outbox::Report;
use crate::{Error, ErrorKind, Host};

/// The links that may fail to take a message before it is given up.
const MOST_TRIES: u8 = 3;

/// A message waiting for a link.
pub(crate) struct Outgoing {
    pub(super) json: String,
    pub(super) kind: Kind,
    deadline: Instant,
    tries: u8,
    _room: Charge,
}

pub(crate) enum Kind {
    /// A request whose caller waits under this number.
    Call(u64),
    Notice,
    /// A request from the outbox, with its id. That is gone once the courier has stopped waiting for
    /// this attempt, and the request is then not sent.
    Letter(Weak<str>),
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

    /// Turns an answer that cannot get through into one that says so, lest its caller wait, or
    /// send again, in vain. Says whether it did.
    fn shrink(&mut self, error: &Error) -> bool {
        let Kind::Answer { payload_bytes } = &mut self.kind else {
            return false;
        };
        let failure = Failure::too_large(format!(
            "the request was handled, but its answer is too large: {error}"
        ));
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

/// How much one packet may hold.
#[derive(Clone, Copy)]
pub(super) struct Capacity {
    pub(super) bytes: usize,
    pub(super) messages: usize,
}

impl State {
    fn is_wanted(&self, message: &Outgoing, now: Instant) -> bool {
        match &message.kind {
            Kind::Call(number) => self.calls.contains_key(number),
            Kind::Letter(id) if id.strong_count() == 0 => false,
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
}

impl Peer {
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
        if let Some(slot) = via.and_then(|id| state.links.get(id)) {
            slot.answers.push_back(message);
            slot.signal.queued(slot.answers.len());
        } else {
            state.queue.push_back(message);
            state.urgent = true;
            match state.links.primary() {
                Some(slot) => slot.signal.queued(state.queue.len()),
                None => self.wake_keeper.notify_one(),
            }
        }
    }

    /// What is waiting for `link`, up to a packet. A lone message is taken whatever its size.
    pub(super) fn take_batch(
        &self,
        host: &Host,
        link: LinkId,
        capacity: Capacity,
    ) -> Vec<Outgoing> {
        let (mut stale, mut bytes) = (Vec::new(), Packet::OVERHEAD - 1);
        let now = Instant::now();
        let mut guard = self.state.lock();
        let state = &mut *guard;
        let mut batch = Vec::with_capacity(state.waiting_for(link).min(capacity.messages));
        let is_primary = state.links.is_primary(link);
        while batch.len() < capacity.messages {
            let Some(slot) = state.links.get(link) else {
                break;
            };
            let source = if is_primary && slot.answers.is_empty() {
                &mut state.queue
            } else {
                &mut slot.answers
            };
            let fits =
                |next: &mut Outgoing| batch.is_empty() || bytes + next.json.len() < capacity.bytes;
            let Some(message) = source.pop_front_if(fits) else {
                break;
            };
            slot.last_used = now;
            if state.is_wanted(&message, now) {
                state.mark_sent(&message, true);
                bytes += message.json.len() + 1;
                batch.push(message);
            } else {
                stale.push(message);
            }
        }
        if !batch.is_empty() {
            state.last_used = Some(now);
        }
        drop(guard);
        self.expire(host, stale);
        batch
    }

    /// Puts messages that certainly did not arrive back at the front of the queue.
    pub(super) fn put_back(&self, messages: Vec<Outgoing>) {
        let mut state = self.state.lock();
        for message in messages.into_iter().rev() {
            state.mark_sent(&message, false);
            state.queue.push_front(message);
            state.urgent = true;
        }
        match state.links.primary() {
            Some(slot) => slot.signal.work.notify_one(),
            None => self.wake_keeper.notify_one(),
        }
    }

    /// Sorts out a packet that a link failed to send.
    pub(super) fn send_failed(
        self: &Arc<Self>,
        host: &Host,
        mut batch: Vec<Outgoing>,
        error: &Error,
    ) {
        let give_up = |message: &mut Outgoing| {
            message.tries += 1;
            if error.kind() == ErrorKind::TooLarge {
                return !message.shrink(error);
            }
            // A repeated answer does no harm. A repeated request might, and one that the peer itself
            // has turned away would fare no better.
            let turned_away = matches!(error.code(), Some("unauthorized" | "forbidden"));
            let repeatable = matches!(message.kind, Kind::Answer { .. })
                || !(error.may_have_been_delivered() || turned_away);
            !repeatable || message.tries >= MOST_TRIES
        };
        let failed = batch.extract_if(.., give_up).collect();
        self.put_back(batch);
        self.fail(host, failed, error);
    }

    /// Takes out of the queue what `doomed` picks.
    pub(super) fn remove_queued(&self, doomed: impl Fn(&Outgoing) -> bool) -> Vec<Outgoing> {
        let mut state = self.state.lock();
        let (removed, kept): (Vec<_>, Vec<_>) = std::mem::take(&mut state.queue)
            .into_iter()
            .partition(doomed);
        state.queue = kept.into();
        removed
    }

    /// Frees the room of what has waited past its deadline.
    pub(super) fn purge(&self, host: &Host) {
        let now = Instant::now();
        self.expire(host, self.remove_queued(|message| message.deadline <= now));
    }

    /// Callers and the courier keep their own time, so only the rest needs counting.
    fn expire(&self, host: &Host, messages: Vec<Outgoing>) {
        for message in messages {
            if matches!(message.kind, Kind::Notice | Kind::Answer { .. }) {
                host.0
                    .counters
                    .dropped(&self.name, DropReason::Undeliverable);
            }
        }
    }

    /// Tells whoever waits for each message that it failed.
    pub(super) fn fail(self: &Arc<Self>, host: &Host, messages: Vec<Outgoing>, error: &Error) {
        for message in messages {
            match message.kind {
                Kind::Call(number) => _ = self.end_call(number, Err(error.clone())),
                Kind::Letter(id) => {
                    if let Some(id) = id.upgrade() {
                        Report::Undelivered((*id).into(), error.clone()).file(host, self);
                    }
                }
                Kind::Notice | Kind::Answer { .. } => {
                    host.0
                        .counters
                        .dropped(&self.name, DropReason::Undeliverable);
                }
            }
        }
    }
}
