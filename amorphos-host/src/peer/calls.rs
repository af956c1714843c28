//! Our calls that wait for one peer's answers, and how many of them it may have at once.
//!
//! A peer refuses requests past its limit `running-per-peer`. So we keep count of the calls that it
//! has, and hold the rest in our queue until earlier ones are answered.

use amorphos_core::Payload;
use tokio::sync::oneshot;

use crate::base::Error;

/// The default of `running-per-peer`, which holds for a peer that publishes no limit.
pub(super) const USUAL_LIMIT: usize = 1024;

pub(crate) type Outcome = Result<Payload, Error>;

pub(super) struct PendingCall {
    pub(super) caller: oneshot::Sender<Outcome>,
    /// A link has, or may have, transmitted it.
    pub(super) sent: bool,
}

/// Kept with the peer that was asked, so that no other can answer them.
#[derive(Default)]
pub(super) struct Calls {
    /// We choose the keys, so a fast hash is safe.
    pending: foldhash::HashMap<u64, PendingCall>,
    /// How many of those are sent.
    in_flight: usize,
    /// How many requests the peer runs for us at once, if it says.
    pub(super) limit: Option<usize>,
    /// The outbox's messages in flight, which count against the same limit.
    pub(super) stored_in_flight: usize,
}

impl Calls {
    pub(super) fn len(&self) -> usize {
        self.pending.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    pub(super) fn contains(&self, number: u64) -> bool {
        self.pending.contains_key(&number)
    }

    pub(super) fn add(&mut self, number: u64, call: PendingCall) {
        self.in_flight += usize::from(call.sent);
        self.pending.insert(number, call);
    }

    pub(super) fn remove(&mut self, number: u64) -> Option<PendingCall> {
        let call = self.pending.remove(&number)?;
        self.in_flight -= usize::from(call.sent);
        Some(call)
    }

    pub(super) fn mark_sent(&mut self, number: u64, sent: bool) {
        if let Some(call) = self.pending.get_mut(&number) {
            self.in_flight = self.in_flight + usize::from(sent) - usize::from(call.sent);
            call.sent = sent;
        }
    }

    /// How many more calls may be sent now.
    ///
    /// A sixteenth of the limit is kept for calls that handlers make. Without it, the calls in
    /// flight could all be waiting, by way of the peer, for calls of ours that wait behind them.
    pub(super) fn free(&self, by_handlers: bool) -> usize {
        let limit = self.limit.unwrap_or(USUAL_LIMIT);
        let reserve = limit / 16;
        let window = (limit - reserve).saturating_sub(self.stored_in_flight);
        let window = window.max(reserve).max(1) + if by_handlers { reserve } else { 0 };
        window.saturating_sub(self.in_flight)
    }

    pub(super) fn fail_all(&mut self, error: &Error) {
        self.in_flight = 0;
        for (_, call) in self.pending.drain() {
            let error = error.clone();
            let error = if call.sent {
                error.possibly_delivered()
            } else {
                error
            };
            _ = call.caller.send(Err(error));
        }
    }
}
