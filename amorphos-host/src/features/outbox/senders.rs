//! One sender for each peer that has stored messages, and none for any other.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use amorphos_core::{HostName, Payload};

use compact_str::CompactString;
use dashmap::DashMap;

use super::policy::Policies;
use super::reports::{Report, Reports};
use super::sender::{self, SETTLED_TOPIC, SenderParts};
use super::table;
use crate::base::clock;
use crate::peer::Peer;
use crate::rpc::Engine;
use crate::storage::Storage;

/// Roughly what a report costs beside its payload.
const REPORT_BYTES: usize = 256;

#[derive(Clone)]
pub(super) struct Senders {
    pub(super) parts: Arc<SenderParts>,
    running: Arc<DashMap<HostName, Arc<Reports>>>,
}

impl Senders {
    pub(super) fn new(engine: Arc<Engine>, storage: Arc<Storage>, policies: Policies) -> Self {
        let (waiters, permits, running) = Default::default();
        let parts = Arc::new(SenderParts {
            engine,
            storage,
            policies,
            waiters,
            permits,
        });
        let senders = Self { parts, running };
        let (replicas, hearing) = (&senders.parts.engine.replicas, senders.clone());
        replicas.on_note(SETTLED_TOPIC, move |note| hearing.take_settled(note));
        senders
    }

    /// Files an answer to a stored message, and says whether it was taken.
    pub(super) fn answered(&self, peer: &Arc<Peer>, id: &str, payload: &Payload) -> bool {
        let room = peer
            .running_bytes
            .take(payload.as_str().len() + REPORT_BYTES)
            .ok();
        let Some(room) = room.filter(|_| self.parts.storage.opened().is_some()) else {
            return false;
        };
        self.report_to(peer, Report::Answered(id.into(), payload.clone(), room));
        true
    }

    /// Reports to the sender for `name`, which is started if need be.
    pub(super) fn report(&self, name: &HostName, report: Report) {
        // If the table of peers is full, `watch` comes back to it.
        if let Ok(peer) = self.parts.engine.peers.enter(name) {
            self.report_to(&peer, report);
        }
    }

    /// For what concerns messages in flight: without a sender there are none.
    pub(super) fn report_if_running(&self, name: &HostName, report: Report) {
        if let Some(reports) = self.running.get(name) {
            reports.push(report);
        }
    }

    /// Ends the back-offs of the peers that `picks` says.
    pub(super) fn hurry(&self, picks: impl Fn(&HostName) -> bool) {
        let picked = self.running.iter().filter(|reports| picks(reports.key()));
        picked.for_each(|reports| reports.push(Report::Hurry));
    }

    fn report_to(&self, peer: &Arc<Peer>, report: Report) {
        // The table's lock keeps the sender from leaving while this is filed.
        let reports = self.running.entry(peer.name.clone()).or_insert_with(|| {
            let reports = Arc::new(Reports::default());
            peer.set_watcher(Some(reports.clone()));
            let (running, watched) = (Arc::clone(&self.running), Arc::clone(peer));
            let may_leave = move || {
                let is_done = |_: &_, reports: &Arc<Reports>| {
                    reports
                        .is_empty()
                        .then(|| watched.set_watcher(None))
                        .is_some()
                };
                running.remove_if(&watched.name, is_done).is_some()
            };
            let run = sender::run(
                Arc::clone(&self.parts),
                Arc::clone(peer),
                Arc::clone(&reports),
                may_leave,
            );
            self.parts.engine.tasks.spawn(run);
            reports
        });
        reports.push(report);
    }

    /// Whether messages are in flight, or their outcome is not yet stored.
    pub(super) fn has_work_in_flight(&self) -> bool {
        self.running
            .iter()
            .any(|reports| reports.is_busy.load(Relaxed))
    }

    /// Starts a sender for every peer that has something due, for as long as it runs.
    pub(super) async fn watch(self) {
        loop {
            let storage = &self.parts.storage;
            if let Some(store) = storage.opened() {
                let found = store
                    .fetch_all(table::due_anywhere())
                    .await
                    .and_then(table::read_due);
                let found = found.inspect_err(
                    |error| tracing::debug!(%error, "cannot look for waiting messages"),
                );
                let now = storage.now().steady;
                for due in found.unwrap_or_default() {
                    let wait = clock::from_millis(due.at - now);
                    if let (true, Ok(peer)) =
                        (wait <= 2 * storage.poll_interval(), due.host.parse())
                    {
                        self.report(&peer, Report::Due(due.service, wait));
                    }
                }
            }
            tokio::time::sleep(storage.poll_interval()).await;
        }
    }

    /// Hears what [`SenderParts::tell_settled`] says at other replicas.
    fn take_settled(&self, note: &[u8]) {
        let mut words = str::from_utf8(note).unwrap_or_default().split(' ');
        let peer = words.next().and_then(|name| name.parse().ok());
        let ids: Vec<CompactString> = words.map(Into::into).collect();
        ids.iter().for_each(|id| self.parts.waiters.tell(id, None));
        if let Some(peer) = peer {
            self.report_if_running(&peer, Report::Gone(ids, None));
        }
    }
}
