//! News for the task that sends one peer's stored messages. None is lost while that task runs.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use amorphos_core::Payload;
use compact_str::CompactString;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::message::ServiceName;
use crate::base::Error;
use crate::base::meter::Charge;
use crate::peer::Watcher;

pub(super) enum Report {
    /// A message for this service is stored, and due after this long.
    Due(ServiceName, Duration),
    /// The charge bounds the answers that a peer can make us hold.
    Answered(CompactString, Payload, Charge),
    Undelivered(CompactString, Error),
    /// It is over a limit that is only a guess.
    Postponed(CompactString, Error),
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
    /// Only then is a sign of life news.
    pub(super) is_paused: AtomicBool,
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

    fn postponed(&self, id: &str, error: &Error) {
        self.push(Report::Postponed(id.into(), error.clone()));
    }

    fn link_lost(&self, error: &Error) {
        self.push(Report::LinkLost(error.clone()));
    }

    fn sign_of_life(&self) {
        if self.is_paused.load(SeqCst) {
            self.wake.notify_one();
        }
    }
}
