//! News for the task that sends one peer's stored messages. None is lost while that task runs.

use std::sync::atomic::AtomicBool;

use amorphos_core::Payload;
use compact_str::CompactString;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::base::Error;
use crate::base::meter::Charge;
use crate::peer::Watcher;

pub(super) enum Report {
    /// Messages have been stored.
    Stored,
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

#[derive(Default)]
pub(super) struct Reports {
    unread: Mutex<Vec<Report>>,
    pub(super) wake: Notify,
    /// Messages are in flight, or their outcome is not yet stored.
    pub(super) is_busy: AtomicBool,
}

impl Reports {
    pub(super) fn push(&self, report: Report) {
        self.unread.lock().push(report);
        self.wake.notify_one();
    }

    pub(super) fn take(&self) -> Vec<Report> {
        std::mem::take(&mut self.unread.lock())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.unread.lock().is_empty()
    }
}

impl Watcher for Reports {
    fn undelivered(&self, id: &str, error: &Error) {
        self.push(Report::Undelivered(id.into(), error.clone()));
    }

    fn link_lost(&self, error: &Error) {
        self.push(Report::LinkLost(error.clone()));
    }

    fn sign_of_life(&self) {
        self.wake.notify_one();
    }
}
