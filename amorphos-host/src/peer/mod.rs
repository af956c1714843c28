//! Everything that is kept per peer, so that one peer's trouble stays its own.

mod driver;
mod gathering;
mod keeper;
mod links;
mod queue;
mod table;

use std::collections::VecDeque;
use std::sync::Arc;

use amorphos_core::{HostName, Payload};
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

pub(crate) use driver::{accept_link, keep_if_two_way};
pub(crate) use keeper::common_protocols;
pub(crate) use links::LinkId;
use links::Links;
pub(crate) use queue::{Kind, Outgoing};
pub(crate) use table::Peers;

use crate::meter::Meter;
use crate::outbox::Desk;
use crate::stats::{LinkStatus, PeerStatus};
use crate::{Error, Host};

/// Another host, or this one as the sender of its own local requests.
pub(crate) struct Peer {
    pub(crate) name: HostName,
    pub(crate) is_local: bool,
    pub(crate) queued: Arc<Meter>,
    pub(crate) running: Arc<Meter>,
    pub(crate) running_bytes: Arc<Meter>,
    pub(crate) desk: Desk,
    state: CachePadded<Mutex<State>>,
    wake_keeper: Notify,
}

#[derive(Default)]
struct State {
    /// What waits for the primary link.
    queue: VecDeque<Outgoing>,
    /// We choose the keys, so a fast hash is safe.
    calls: foldhash::HashMap<u64, PendingCall>,
    links: Links,
    /// Something was queued since the last dial began.
    urgent: bool,
    /// A two-way link that we dialled has broken, and should come back without being asked for.
    link_wanted: bool,
    /// Dials and links that failed in a row, and when the last one did.
    failures: u32,
    failed_at: Option<Instant>,
    /// The rank of a protocol that connects but does not carry packets.
    suspect: Option<usize>,
    /// The last packet that was too large for a link, and broke it.
    oversize: Option<driver::Oversize>,
    /// Removed from the table.
    retired: bool,
    /// The courier wants to know when the peer is next heard from.
    awaited: bool,
    last_error: Option<Error>,
    last_heard: Option<Instant>,
    last_used: Option<Instant>,
    sent: u64,
    received: u64,
}

pub(crate) type Outcome = Result<Payload, Error>;

/// Kept with the peer that was asked, so that no other can answer it.
struct PendingCall {
    caller: oneshot::Sender<Outcome>,
    /// A link has, or may have, transmitted it.
    sent: bool,
}

impl Peer {
    /// Notes a sign of life, with the number of messages that it brought.
    pub(crate) fn heard_from(&self, link: Option<LinkId>, messages: usize) {
        let now = Instant::now();
        let mut state = self.state.lock();
        state.last_heard = Some(now);
        state.received += messages as u64;
        if messages > 0 {
            state.last_used = Some(now);
        }
        if let Some(slot) = link.and_then(|id| state.links.get(id)) {
            slot.last_used = now;
        }
        if std::mem::take(&mut state.awaited) {
            self.desk.nudge();
        }
    }

    pub(crate) fn heard_since(&self, time: Instant) -> bool {
        self.state.lock().last_heard > Some(time)
    }

    /// Has the courier nudged at the next sign of life.
    pub(crate) fn await_sign_of_life(&self) {
        self.state.lock().awaited = true;
    }

    /// Has every link check that its peer's key still stands and the peer is still allowed.
    pub(crate) fn review_links(&self) {
        self.state
            .lock()
            .links
            .iter()
            .for_each(|slot| slot.signal.review.notify_one());
    }

    pub(crate) fn last_error(&self) -> Option<Error> {
        self.state.lock().last_error.clone()
    }

    /// Registers a call before its request is queued or run.
    pub(crate) fn expect_answer(&self, number: u64) -> oneshot::Receiver<Outcome> {
        let (caller, outcome) = oneshot::channel();
        self.state.lock().calls.insert(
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
        let call = self.state.lock().calls.remove(&number);
        call.is_some_and(|call| call.caller.send(outcome).is_ok())
    }

    /// Gives a call up, so that its request is not sent from now on. Says whether it has been, or
    /// `None` if the call had ended already.
    pub(crate) fn abandon_call(&self, number: u64) -> Option<bool> {
        self.state
            .lock()
            .calls
            .remove(&number)
            .map(|call| call.sent)
    }

    /// Whether a shutdown that waited longer could still get something to or from this peer.
    pub(crate) fn is_flushing(&self) -> bool {
        let state = self.state.lock();
        let reachable = !state.links.is_empty() || state.urgent || state.last_error.is_none();
        reachable && (self.queued.used() > 0 || !state.calls.is_empty())
    }

    pub(crate) fn has_links(&self) -> bool {
        !self.state.lock().links.is_empty()
    }

    /// Ends every call and lets go of all that is queued.
    pub(crate) fn stop(&self) {
        let state = std::mem::take(&mut *self.state.lock());
        for PendingCall { caller, sent } in state.calls.into_values() {
            _ = caller.send(Err(if sent {
                Error::stopped().possibly_delivered()
            } else {
                Error::stopped()
            }));
        }
    }

    pub(crate) fn status(&self, host: &Host) -> PeerStatus {
        let state = self.state.lock();
        let link = |slot: &links::Slot| LinkStatus {
            protocol: host.0.connections[slot.rank].name().to_owned(),
            dialled: slot.dialled,
            age: slot.since.elapsed(),
        };
        let mut links: Vec<_> = state.links.iter().collect();
        links.sort_by_key(|slot| !state.links.is_primary(slot.id));
        PeerStatus {
            host: self.name.clone(),
            links: links.into_iter().map(link).collect(),
            last_error: state.last_error.clone(),
            last_heard: state.last_heard.map(|heard| heard.elapsed()),
            sent: state.sent,
            received: state.received,
            calls: state.calls.len(),
            running: self.running.used(),
            queued_bytes: self.queued.used(),
        }
    }
}
