//! The task that takes one peer's messages from the disk to their answers.
//!
//! It works in rounds of one commit each, which stores what has become of some messages and leases
//! the next. Only the messages in flight are in memory.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amorphos_core::HostName;
use compact_str::CompactString;
use tokio::time::{Instant, timeout_at};

use super::outcomes::{Outcomes, Settled};
use super::pacing::Pacing;
use super::reports::{Report, Reports};
use super::table::{Claimed, PeerRows};
use super::waiters::Waiters;
use crate::base::{Counters, Error, ErrorKind, Phase, Tasks, clock};
use crate::cluster::Replicas;
use crate::delivery::Policies;
use crate::peer::{Kind, Peer, Peers};
use crate::storage::Storage;

/// How long a message is left to the replica that took it, unless that renews the lease.
const LEASE: Duration = Duration::from_secs(10);
const RENEW_AFTER: Duration = Duration::from_secs(4);
const EXPIRY_CHECK: Duration = Duration::from_secs(1);
const MOST_BYTES_IN_FLIGHT: usize = 4 << 20;
/// The wait when something is due but cannot be had, as when another replica has it locked.
const RECHECK: Duration = Duration::from_millis(100);
const STORE_RETRY: Duration = Duration::from_secs(1);

pub(super) const SETTLED_TOPIC: &str = "amorphos-settled";
/// How often a replica looks in the database for what the others did or left undone.
const REPLICA_POLL: Duration = Duration::from_secs(2);
const LONE_POLL: Duration = Duration::from_secs(60);

/// What the senders for all peers share.
pub(crate) struct SenderParts {
    pub(crate) us: HostName,
    pub(crate) queued_bytes_per_peer: usize,
    pub(crate) tasks: Tasks,
    pub(crate) storage: Arc<Storage>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) policies: Arc<Policies>,
    pub(crate) replicas: Replicas,
    pub(crate) counters: Arc<Counters>,
    pub(crate) waiters: Waiters,
}

impl SenderParts {
    pub(super) fn poll_interval(&self) -> Duration {
        if self.storage.is_shared() {
            REPLICA_POLL
        } else {
            LONE_POLL
        }
    }

    /// Tells the other replicas which messages have ended: a peer's name and ids, parted by spaces.
    pub(super) fn tell_settled<'a>(
        &self,
        peer: &HostName,
        ids: impl IntoIterator<Item = &'a String>,
    ) {
        let mut ids = ids.into_iter().peekable();
        if self.replicas.is_clustered() && ids.peek().is_some() {
            let note = ids.fold(peer.to_string(), |note, id| note + " " + id);
            let replicas = self.replicas.clone();
            // If this is lost, the others find out when they renew their leases.
            self.tasks
                .spawn(async move { _ = replicas.tell_others(SETTLED_TOPIC, note.into()).await });
        }
    }
}

struct Flight {
    /// The peer's queue sends the message only while this is held.
    _id: Arc<str>,
    sent: Instant,
    leased: Instant,
    deadline: Instant,
    attempts: u32,
    bytes: usize,
}

struct OutboxSender {
    parts: Arc<SenderParts>,
    peer: Arc<Peer>,
    reports: Arc<Reports>,
    flying: BTreeMap<CompactString, Flight>,
    outcomes: Outcomes,
    pacing: Pacing,
    /// When a stored message is next due; `None` if there are none.
    due: Option<Instant>,
    next_expiry_check: Instant,
}

/// Runs until nothing is stored for the peer, and `may_leave` agrees.
pub(super) async fn run(
    parts: Arc<SenderParts>,
    peer: Arc<Peer>,
    reports: Arc<Reports>,
    may_leave: impl Fn() -> bool,
) {
    let now = Instant::now();
    let (flying, outcomes) = Default::default();
    let mut sender = OutboxSender {
        parts,
        peer,
        reports,
        flying,
        outcomes,
        pacing: Pacing::new(),
        due: Some(now),
        next_expiry_check: now,
    };
    let mut store_failing = false;
    loop {
        let now = Instant::now();
        sender.read_reports(now);
        sender.time_out(now);
        let paused_until = sender.paused_until(now);
        let room = if paused_until.is_some() {
            None
        } else {
            sender.room()
        };
        let claim = room
            .filter(|_| sender.due.is_some_and(|due| due <= now) || !sender.outcomes.is_empty());
        let renewal = sender
            .flying
            .values()
            .map(|flight| flight.leased + RENEW_AFTER)
            .min();
        sender
            .reports
            .is_busy
            .store(renewal.is_some() || !sender.outcomes.is_empty(), Relaxed);

        if claim.is_some() || !sender.outcomes.is_empty() || renewal.is_some_and(|at| at <= now) {
            let outcome = sender.round(now, claim).await;
            if let Err(error) = &outcome {
                if !store_failing {
                    tracing::warn!(peer = %sender.peer.name, %error, "the outbox is waiting for its database");
                }
                tokio::time::sleep(STORE_RETRY).await;
            }
            store_failing = outcome.is_err();
            continue;
        }
        if sender.due.is_none() && renewal.is_none() && may_leave() {
            return;
        }
        let deadline = sender.flying.values().map(|flight| flight.deadline).min();
        let times = [paused_until, room.and(sender.due), renewal, deadline];
        let wake = times
            .into_iter()
            .flatten()
            .min()
            .unwrap_or(now + sender.parts.poll_interval());
        _ = timeout_at(wake, sender.reports.wake.notified()).await;
    }
}

impl OutboxSender {
    fn read_reports(&mut self, now: Instant) {
        let (mut ended, mut strained) = (0, 0);
        for report in self.reports.take() {
            match report {
                Report::Stored => self.due = Some(now),
                Report::Answered(id, answer, room) => {
                    match (self.flying.remove(&id), answer.failure()) {
                        (flight, Some(failure)) if failure.is_retryable() => {
                            // One handler's fault or outage is no reason to slow the rest.
                            strained += usize::from(failure.code() == "overloaded");
                            if let Some(flight) = flight {
                                self.outcomes
                                    .retry(id, failure.to_string(), Some(flight.attempts));
                            }
                        }
                        (_, failure) => {
                            ended += 1;
                            self.outcomes.end(
                                id,
                                answer,
                                failure.map(|failure| failure.to_string()),
                                room,
                            );
                        }
                    }
                }
                Report::Undelivered(id, error) => self.undelivered(id, &error, now),
                Report::LinkLost(error) => {
                    for id in self.flying.keys().cloned().collect::<Vec<_>>() {
                        self.take_back(id, error.to_string(), now);
                    }
                }
                Report::Gone(ids, _noted) => {
                    let known = ids.iter().filter(|id| self.flying.remove(*id).is_some());
                    ended += known.count();
                    self.due = Some(now);
                }
                Report::Hurry => {
                    self.pacing.resume();
                    self.due = Some(now);
                }
            }
        }
        self.pacing.answered(ended, strained, now);
    }

    fn undelivered(&mut self, id: CompactString, error: &Error, now: Instant) {
        if error.kind() != ErrorKind::TooLarge {
            self.take_back(id, error.to_string(), now);
        } else if self.flying.remove(&id).is_some() {
            self.outcomes.mark_dead(id, error.to_string());
        }
    }

    /// Takes back a message that failed through no fault of its own.
    fn take_back(&mut self, id: CompactString, error: String, now: Instant) {
        if let Some(flight) = self.flying.remove(&id) {
            self.pacing.record_failure(flight.sent, now);
            self.outcomes.retry(id, error, None);
        }
    }

    fn time_out(&mut self, now: Instant) {
        let late: Vec<_> = self
            .flying
            .extract_if(.., |_, flight| flight.deadline <= now)
            .collect();
        for (id, flight) in late {
            let error = format!("no answer within {:?}", flight.deadline - flight.sent);
            // A peer that answers others is alive, so only this message backs off.
            let alive = self.peer.is_local || self.peer.last_heard() > Some(flight.sent);
            if !alive {
                self.pacing.record_failure(flight.sent, now);
            }
            self.outcomes
                .retry(id, error, alive.then_some(flight.attempts));
        }
    }

    fn paused_until(&mut self, now: Instant) -> Option<Instant> {
        self.pacing.paused_until(now, |since| {
            self.peer.await_sign_of_life();
            self.peer.last_heard() > Some(since)
        })
    }

    /// How many more messages, and bytes, may be in flight.
    fn room(&self) -> Option<(usize, usize)> {
        let most_bytes = MOST_BYTES_IN_FLIGHT.min(self.parts.queued_bytes_per_peer.div_ceil(4));
        let bytes =
            most_bytes.saturating_sub(self.flying.values().map(|flight| flight.bytes).sum());
        let messages = self.pacing.window().saturating_sub(self.flying.len());
        (messages > 0 && bytes > 0 && !self.parts.tasks.has_reached(Phase::Draining))
            .then_some((messages, bytes))
    }

    async fn round(&mut self, now: Instant, claim: Option<(usize, usize)>) -> Result<(), Error> {
        let store = self.parts.storage.store().await?;
        let mut transaction = store.begin().await?;
        let rows = &mut PeerRows {
            transaction: &mut transaction,
            peer: &self.peer.name,
        };
        let expire = self.next_expiry_check <= now;
        let settled = self.outcomes.store(rows, expire).await?;

        let (leased, wall) = (Instant::now(), clock::millis());
        let lease_end = wall + clock::as_millis(LEASE);
        let is_ageing = |flight: &Flight| flight.leased + RENEW_AFTER / 2 <= now;
        let ageing = self.flying.iter().filter(|(_, flight)| is_ageing(flight));
        let ageing: Vec<_> = ageing.map(|(id, _)| id.to_string()).collect();
        let renewed = match ageing.is_empty() {
            true => Vec::new(),
            false => rows.reschedule(ageing, Some(lease_end), None).await?,
        };
        let claimed = match claim {
            Some((messages, bytes)) => {
                rows.claim(&self.parts.us, wall, lease_end, messages, bytes)
                    .await?
            }
            None => Vec::new(),
        };
        let due = rows.next_due().await?;
        transaction.commit().await?;

        let least = if claim.is_some() && claimed.is_empty() && !settled.more_expired {
            RECHECK
        } else {
            Duration::ZERO
        };
        self.due = due.map(|due| {
            leased + clock::from_millis(due - wall).clamp(least, self.parts.poll_interval())
        });
        if expire && !settled.more_expired {
            self.next_expiry_check = now + EXPIRY_CHECK;
        }
        for ended in renewed {
            self.flying
                .entry(ended.id.into())
                .and_modify(|flight| flight.leased = leased);
        }
        // What could not be renewed has been settled elsewhere.
        self.flying.retain(|_, flight| !is_ageing(flight));
        self.announce(&settled);
        self.outcomes = Outcomes::default();
        claimed
            .into_iter()
            .for_each(|claimed| self.launch(claimed, leased));
        Ok(())
    }

    fn announce(&mut self, settled: &Settled) {
        let (parts, name) = (&self.parts, &self.peer.name);
        parts
            .counters
            .settled(settled.answered.len(), settled.dead.len());
        if let Some(id) = settled.dead.first() {
            tracing::warn!(peer = %name, id, count = settled.dead.len(), "new dead letters");
        }
        let ids = settled.answered.iter().chain(&settled.dead);
        for id in ids.clone() {
            self.flying.remove(id.as_str());
            parts
                .waiters
                .tell(id, self.outcomes.answers.get(id).map(|(answer, _)| answer));
        }
        parts.tell_settled(name, ids);
    }

    fn launch(&mut self, Claimed { request, attempts }: Claimed, leased: Instant) {
        let (id, sent) = (CompactString::from(request.id()), Instant::now());
        let deadline = sent + self.parts.policies.of(request.to().protocol()).timeout;
        let bytes = request.payload().as_str().len();
        let held = Arc::from(request.id());
        let kind = Kind::Stored(Arc::downgrade(&held));
        self.flying.insert(
            id.clone(),
            Flight {
                _id: held,
                sent,
                leased,
                deadline,
                attempts,
                bytes,
            },
        );
        if let Err(error) = self
            .parts
            .peers
            .dispatch(&self.peer, request, kind, deadline)
        {
            self.undelivered(id, &error, sent);
        }
    }
}
