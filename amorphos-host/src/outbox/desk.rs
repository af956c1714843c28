use std::sync::Arc;

use amorphos_core::{HostName, Payload};
use compact_str::CompactString;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::courier;
use crate::meter::Charge;
use crate::peer::Peer;
use crate::{Error, Host};

/// Roughly what a report costs beside its payload.
const REPORT_BYTES: usize = 256;

/// News for a peer's courier.
pub(crate) enum Report {
    /// The charge bounds the answers that a peer can make us hold.
    Answered(CompactString, Payload, Charge),
    Undelivered(CompactString, Error),
    LinkLost(Error),
    /// Settled by another replica, or dropped by the operator. The sender is dropped once they will
    /// no longer be handed to a link.
    Gone(Vec<CompactString>, Option<oneshot::Sender<()>>),
    /// The operator wants a retry now.
    Hurry,
}

/// Where others leave things for a peer's courier, who runs only while there is work.
#[derive(Default)]
pub(crate) struct Desk {
    tray: Mutex<Tray>,
    pub(super) bell: Notify,
}

#[derive(Default)]
struct Tray {
    reports: Vec<Report>,
    new_letters: bool,
    staffed: bool,
    /// Letters are in flight, or their outcome is not yet stored.
    busy: bool,
}

impl Report {
    /// Files an answer to a letter, and says whether it was taken.
    pub(crate) fn answered(host: &Host, peer: &Arc<Peer>, id: &str, payload: &Payload) -> bool {
        let room = peer
            .running_bytes
            .take(payload.as_str().len() + REPORT_BYTES)
            .ok();
        let Some(room) = room.filter(|_| host.0.storage.opened().is_some()) else {
            return false;
        };
        Self::Answered(id.into(), payload.clone(), room).file(host, peer);
        true
    }

    pub(crate) fn file(self, host: &Host, peer: &Arc<Peer>) {
        let mut tray = peer.desk.tray.lock();
        // The rest concern letters in flight, and without a courier there are none.
        if tray.staffed || matches!(self, Self::Answered(..) | Self::Hurry) {
            tray.reports.push(self);
            Desk::staff(&mut tray, host, peer);
        }
    }
}

impl Desk {
    /// Has a courier look at what is stored for `name`.
    pub(super) fn summon(host: &Host, name: &HostName) {
        // If the table of peers is full, the outbox's watch comes back to it.
        if let Ok(peer) = host.0.peers.enter(host, name) {
            let mut tray = peer.desk.tray.lock();
            tray.new_letters = true;
            Self::staff(&mut tray, host, &peer);
        }
    }

    fn staff(tray: &mut Tray, host: &Host, peer: &Arc<Peer>) {
        if std::mem::replace(&mut tray.staffed, true) {
            peer.desk.nudge();
        } else {
            host.spawn(courier::run(host.clone(), Arc::clone(peer)));
        }
    }

    pub(crate) fn nudge(&self) {
        self.bell.notify_one();
    }

    /// The reports, and whether letters have been stored since the last time.
    pub(super) fn collect(&self) -> (Vec<Report>, bool) {
        let mut tray = self.tray.lock();
        (
            std::mem::take(&mut tray.reports),
            std::mem::take(&mut tray.new_letters),
        )
    }

    pub(super) fn set_busy(&self, busy: bool) {
        self.tray.lock().busy = busy;
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.tray.lock().busy
    }

    /// Lets the courier go, unless something has come meanwhile.
    pub(super) fn try_leave(&self) -> bool {
        let mut tray = self.tray.lock();
        tray.staffed = tray.new_letters || !tray.reports.is_empty();
        !tray.staffed
    }
}
