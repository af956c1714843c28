//! The task that takes one peer's messages from the disk to their answers, as [`Pacing`] says. Only
//! the messages in flight are in memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use amorphos_core::HostName;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use super::message::ServiceName;
use super::pacing::{Leased, Pacing, Round, Step};
use super::policy::Policies;
use super::reports::{Report, Reports};
use super::round::{Claimed, PeerRows, Run};
use super::table;
use super::waiters::Waiters;
use crate::base::ids::Purpose;
use crate::base::{Error, Phase};
use crate::features::durable::{TAKES_RUNS, carrying};
use crate::peer::{Kind, Peer};
use crate::rpc::Engine;
use crate::storage::Storage;

pub(super) const SETTLED_TOPIC: &str = "amorphos-settled";
const MOST_BYTES_IN_FLIGHT: usize = 4 << 20;
const STORE_RETRY: Duration = Duration::from_secs(1);

/// The time between two probes that use the database, taken over all peers.
const PROBE_SPACING: Duration = Duration::from_millis(100);

/// Bounds the commits under way for peers that are not known to be up, so that a crowd of them keeps
/// neither new sends nor healthy peers waiting for the database.
pub(super) struct RoundPermits {
    untried: Semaphore,
    failing: Semaphore,
}

impl Default for RoundPermits {
    fn default() -> Self {
        Self {
            untried: Semaphore::new(4),
            failing: Semaphore::new(4),
        }
    }
}

/// What the senders for all peers share.
pub(super) struct SenderParts {
    pub(super) engine: Arc<Engine>,
    pub(super) storage: Arc<Storage>,
    pub(super) policies: Policies,
    pub(super) waiters: Waiters,
    pub(super) permits: RoundPermits,
}

impl SenderParts {
    /// Tells the other replicas which messages have ended: a peer's name and ids, parted by spaces.
    pub(super) fn tell_settled<'a>(
        &self,
        peer: &HostName,
        ids: impl IntoIterator<Item = &'a String>,
    ) {
        let mut ids = ids.into_iter().peekable();
        if self.engine.replicas.is_clustered() && ids.peek().is_some() {
            let note = ids.fold(peer.to_string(), |note, id| note + " " + id);
            // If this is lost, the others find out when they renew their leases.
            self.engine.replicas.tell_others(SETTLED_TOPIC, note);
        }
    }
}

struct OutboxSender {
    parts: Arc<SenderParts>,
    peer: Arc<Peer>,
    reports: Arc<Reports>,
    pacing: Pacing,
    /// Until then a peer without a link is probed by a dial alone. In a crowd that is most of the time.
    dials_until: Instant,
}

/// Runs until nothing is stored for the peer, and `may_leave` agrees.
pub(super) async fn run(
    parts: Arc<SenderParts>,
    peer: Arc<Peer>,
    reports: Arc<Reports>,
    may_leave: impl Fn() -> bool,
) {
    let most_bytes =
        MOST_BYTES_IN_FLIGHT.min(parts.engine.limits.queued_bytes_per_peer.div_ceil(4));
    let pacing = Pacing::new(parts.engine.name.clone(), most_bytes, Instant::now());
    let mut sender = OutboxSender {
        parts,
        peer,
        reports,
        pacing,
        dials_until: Instant::now(),
    };
    let mut is_store_failing = false;
    loop {
        let reports = sender.take_reports().await;
        match sender.step(reports) {
            Step::Round(_) if sender.may_only_dial() => sender.dial().await,
            Step::Round(round) => {
                let outcome = sender.run_round(round).await;
                if let Err(error) = &outcome {
                    if !is_store_failing {
                        tracing::warn!(peer = %sender.peer.name, %error, "the outbox is waiting for its database");
                    }
                    tokio::time::sleep(STORE_RETRY).await;
                }
                is_store_failing = outcome.is_err();
            }
            Step::Wait(until) => _ = timeout_at(until, sender.reports.wake.notified()).await,
            Step::Done if may_leave() => return,
            Step::Done => {}
        }
    }
}

impl OutboxSender {
    /// The reports that have come, less the answers that could change nothing.
    ///
    /// An answer to a message that is not in flight may be late, or meant for another replica, but it
    /// may also be made up. A read tells which, so that a made-up one starts no write.
    async fn take_reports(&mut self) -> Vec<Report> {
        let mut reports = self.reports.take();
        let unexpected = reports.iter().filter_map(|report| match report {
            Report::Answered(id, ..) if !self.pacing.awaits(id) => Some(id.to_string()),
            _ => None,
        });
        let ids: Vec<_> = unexpected.collect();
        if let Some(store) = self.parts.storage.opened().filter(|_| !ids.is_empty())
            && let Ok(is_dead) = Box::pin(table::unanswered(store, &self.peer.name, ids)).await
        {
            reports.retain(|report| match report {
                Report::Answered(id, answer, _) if !self.pacing.awaits(id) => is_dead
                    .get(id.as_str())
                    .is_some_and(|is_dead| !is_dead || answer.failure().is_none()),
                _ => true,
            });
        }
        reports
    }

    fn step(&mut self, reports: Vec<Report>) -> Step {
        let now = Instant::now();
        self.pacing.read(reports, now);
        self.reports.is_paused.store(true, SeqCst);
        let last_heard = if self.peer.is_local {
            Some(now)
        } else {
            self.peer.await_sign_of_life()
        };
        let may_claim = !self.parts.engine.tasks.has_reached(Phase::Draining);
        let step = self.pacing.step(now, last_heard, may_claim);
        self.reports
            .is_paused
            .store(self.pacing.is_failing(), SeqCst);
        self.peer.set_stored_in_flight(self.pacing.in_flight());
        self.reports.is_busy.store(self.pacing.is_busy(), Relaxed);
        step
    }

    fn is_unlinked(&self) -> bool {
        !self.peer.is_local && !self.peer.has_links()
    }

    fn may_only_dial(&self) -> bool {
        self.pacing.only_probes() && Instant::now() < self.dials_until && self.is_unlinked()
    }

    async fn dial(&mut self) {
        tokio::select! {
            () = self.peer.dial() => {}
            () = self.reports.wake.notified() => return,
        }
        if self.is_unlinked() {
            self.pacing.dial_failed(Instant::now());
        }
    }

    async fn run_round(&mut self, round: Round) -> Result<(), Error> {
        let parts = Arc::clone(&self.parts);
        let permits = if self.pacing.is_peer_failing() {
            &parts.permits.failing
        } else {
            &parts.permits.untried
        };
        let _permit = match self.is_unlinked() {
            true => {
                // At random, so that peers which went down together do not stay in step.
                let share = parts.engine.peers.count() as f64 * 2.0 * fastrand::f64();
                self.dials_until = Instant::now() + PROBE_SPACING.mul_f64(share);
                Some(permits.acquire().await)
            }
            false => None,
        };
        // Boxed, so that a sender between rounds takes little memory.
        Box::pin(self.round(round)).await
    }

    async fn round(&mut self, round: Round) -> Result<(), Error> {
        let (parts, name) = (&self.parts, &self.peer.name);
        let mut transaction = parts.storage.begin().await?;
        let (began, now) = (Instant::now(), parts.storage.now());
        let mut rows = PeerRows {
            transaction: &mut transaction,
            us: &parts.engine.name,
            peer: name,
            policies: &parts.policies,
            link: parts.engine.peers.link_to(&self.peer),
            now,
        };
        let (found, runs) = rows
            .perform(
                &round,
                &self.pacing.outcomes,
                self.peer.supports(TAKES_RUNS),
            )
            .await?;
        transaction.commit().await?;

        let stored = self.pacing.committed(&round, &found, began);
        parts
            .engine
            .counters
            .settled(found.answered.len(), found.dead.len());
        if let Some(id) = found.dead.first() {
            tracing::warn!(peer = %name, id, count = found.dead.len(), "new dead letters");
        }
        let ids = found.answered.iter().chain(&found.dead);
        for id in ids.clone() {
            parts
                .waiters
                .tell(id, stored.answers.get(id).map(|(answer, _)| answer));
        }
        parts.tell_settled(name, ids);
        runs.into_iter().for_each(|run| self.launch(&round, run));
        Ok(())
    }

    fn launch(&mut self, round: &Round, claimed: Run) {
        let parts = &self.parts;
        let timeouts = claimed
            .iter()
            .map(|claimed| parts.engine.timeout_of(claimed.request.to().protocol()));
        let timeout = timeouts.max().unwrap_or_default();
        let split = |claimed: Claimed| {
            let (mut request, attempts) = (claimed.request, claimed.attempts);
            // The list may have changed since it was stored.
            if !parts.engine.propagation.crosses(&self.peer.name) {
                request.set_traceparent(None);
            }
            let bytes = request.payload().as_str().len();
            (
                Leased {
                    id: request.id().into(),
                    service: ServiceName::of(request.to()),
                    attempts,
                    bytes,
                },
                request,
            )
        };
        let (leased, mut requests): (Vec<_>, Vec<_>) = claimed.into_iter().map(split).unzip();
        let (id, request) = match leased.len() {
            1 => (leased[0].id.clone(), Ok(requests.remove(0))),
            _ => {
                let (_, id) = parts.engine.ids.next(Purpose::Stored);
                let request = carrying(&id, &requests).map_err(Error::unsendable);
                (id, request)
            }
        };
        let (wanted, deadline) = self
            .pacing
            .launch(round, &id, leased, timeout, Instant::now());
        let dispatch = |request| {
            parts
                .engine
                .peers
                .dispatch(&self.peer, request, Kind::Stored(wanted), deadline)
        };
        if let Err(error) = request.and_then(dispatch) {
            self.reports.push(Report::Undelivered(id, error));
        }
    }
}
