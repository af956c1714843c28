//! The task that takes one peer's letters from the disk to their answers.
//!
//! It works in rounds of one commit each, which stores what has become of some letters and leases
//! the next. Only the letters in flight are in memory.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use compact_str::CompactString;
use tokio::time::{Instant, timeout_at};

use super::pace::Pace;
use super::table::{Claimed, Mailbag};
use super::verdicts::{Settled, Verdicts};
use super::{Report, poll_interval, tell_settled};
use crate::call::dispatch;
use crate::peer::{Kind, Peer};
use crate::{Error, ErrorKind, Host, clock};

/// How long a letter is left to the replica that took it, unless that renews the lease.
const LEASE: Duration = Duration::from_secs(10);
const RENEW_AFTER: Duration = Duration::from_secs(4);
const EXPIRY_CHECK: Duration = Duration::from_secs(1);
const MOST_BYTES_IN_FLIGHT: usize = 4 << 20;
/// The wait when something is due but cannot be had, as when another replica has it locked.
const RECHECK: Duration = Duration::from_millis(100);
const STORE_RETRY: Duration = Duration::from_secs(1);

struct Flight {
    /// The peer's queue sends the letter only while this is held.
    _id: Arc<str>,
    sent: Instant,
    leased: Instant,
    deadline: Instant,
    attempts: u32,
    bytes: usize,
}

struct Courier {
    host: Host,
    peer: Arc<Peer>,
    flying: BTreeMap<CompactString, Flight>,
    verdicts: Verdicts,
    pace: Pace,
    /// When a stored letter is next due; `None` if there are none.
    due: Option<Instant>,
    next_expiry_check: Instant,
}

pub(super) async fn run(host: Host, peer: Arc<Peer>) {
    let now = Instant::now();
    let (flying, verdicts) = Default::default();
    let mut courier = Courier {
        host,
        peer,
        flying,
        verdicts,
        pace: Pace::new(),
        due: Some(now),
        next_expiry_check: now,
    };
    let mut store_failing = false;
    loop {
        let now = Instant::now();
        courier.read_reports(now);
        courier.time_out(now);
        let paused_until = courier.paused_until(now);
        let room = if paused_until.is_some() {
            None
        } else {
            courier.room()
        };
        let claim = room
            .filter(|_| courier.due.is_some_and(|due| due <= now) || !courier.verdicts.is_empty());
        let renewal = courier
            .flying
            .values()
            .map(|flight| flight.leased + RENEW_AFTER)
            .min();
        courier
            .peer
            .desk
            .set_busy(renewal.is_some() || !courier.verdicts.is_empty());

        if claim.is_some() || !courier.verdicts.is_empty() || renewal.is_some_and(|at| at <= now) {
            let outcome = courier.round(now, claim).await;
            if let Err(error) = &outcome {
                if !store_failing {
                    tracing::warn!(peer = %courier.peer.name, %error, "the outbox is waiting for its database");
                }
                tokio::time::sleep(STORE_RETRY).await;
            }
            store_failing = outcome.is_err();
            continue;
        }
        if courier.due.is_none() && renewal.is_none() && courier.peer.desk.try_leave() {
            return;
        }
        let deadline = courier.flying.values().map(|flight| flight.deadline).min();
        let times = [paused_until, room.and(courier.due), renewal, deadline];
        let wake = times
            .into_iter()
            .flatten()
            .min()
            .unwrap_or(now + poll_interval(&courier.host));
        _ = timeout_at(wake, courier.peer.desk.bell.notified()).await;
    }
}

impl Courier {
    fn read_reports(&mut self, now: Instant) {
        let (reports, new_letters) = self.peer.desk.collect();
        if new_letters {
            self.due = Some(now);
        }
        let (mut ended, mut strained) = (0, 0);
        for report in reports {
            match report {
                Report::Answered(id, answer, room) => {
                    match (self.flying.remove(&id), answer.failure()) {
                        (flight, Some(failure)) if failure.is_retryable() => {
                            // One handler's fault or outage is no reason to slow the rest.
                            strained += usize::from(failure.code() == "overloaded");
                            if let Some(flight) = flight {
                                self.verdicts
                                    .retry(id, failure.to_string(), Some(flight.attempts));
                            }
                        }
                        (_, failure) => {
                            ended += 1;
                            self.verdicts.end(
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
                        self.fall_short(id, error.to_string(), now);
                    }
                }
                Report::Gone(ids, _noted) => {
                    let known = ids.iter().filter(|id| self.flying.remove(*id).is_some());
                    ended += known.count();
                    self.due = Some(now);
                }
                Report::Hurry => {
                    self.pace.resume();
                    self.due = Some(now);
                }
            }
        }
        self.pace.answered(ended, strained, now);
    }

    fn undelivered(&mut self, id: CompactString, error: &Error, now: Instant) {
        if error.kind() != ErrorKind::TooLarge {
            self.fall_short(id, error.to_string(), now);
        } else if self.flying.remove(&id).is_some() {
            self.verdicts.bury(id, error.to_string());
        }
    }

    /// Takes back a letter that failed through no fault of its own.
    fn fall_short(&mut self, id: CompactString, error: String, now: Instant) {
        if let Some(flight) = self.flying.remove(&id) {
            self.pace.stumble(flight.sent, now);
            self.verdicts.retry(id, error, None);
        }
    }

    fn time_out(&mut self, now: Instant) {
        let late: Vec<_> = self
            .flying
            .extract_if(.., |_, flight| flight.deadline <= now)
            .collect();
        for (id, flight) in late {
            let error = format!("no answer within {:?}", flight.deadline - flight.sent);
            // A peer that answers others is alive, so only this letter backs off.
            let alive = self.peer.is_local || self.peer.heard_since(flight.sent);
            if !alive {
                self.pace.stumble(flight.sent, now);
            }
            self.verdicts
                .retry(id, error, alive.then_some(flight.attempts));
        }
    }

    fn paused_until(&mut self, now: Instant) -> Option<Instant> {
        self.pace.paused_until(now, |since| {
            self.peer.await_sign_of_life();
            self.peer.heard_since(since)
        })
    }

    /// How many more letters, and bytes, may be in flight.
    fn room(&self) -> Option<(usize, usize)> {
        let most_bytes =
            MOST_BYTES_IN_FLIGHT.min(self.host.limits().queued_bytes_per_peer.div_ceil(4));
        let bytes =
            most_bytes.saturating_sub(self.flying.values().map(|flight| flight.bytes).sum());
        let letters = self.pace.window().saturating_sub(self.flying.len());
        (letters > 0 && bytes > 0 && !self.host.0.lifecycle.is_draining())
            .then_some((letters, bytes))
    }

    async fn round(&mut self, now: Instant, claim: Option<(usize, usize)>) -> Result<(), Error> {
        let store = self.host.store().await?;
        let mut transaction = store.begin().await?;
        let bag = &mut Mailbag {
            transaction: &mut transaction,
            peer: &self.peer.name,
        };
        let expire = self.next_expiry_check <= now;
        let settled = self.verdicts.store(bag, expire).await?;

        let (leased, wall) = (Instant::now(), clock::millis());
        let lease_end = wall + clock::as_millis(LEASE);
        let is_ageing = |flight: &Flight| flight.leased + RENEW_AFTER / 2 <= now;
        let ageing = self.flying.iter().filter(|(_, flight)| is_ageing(flight));
        let ageing: Vec<_> = ageing.map(|(id, _)| id.to_string()).collect();
        let renewed = match ageing.is_empty() {
            true => Vec::new(),
            false => bag.reschedule(ageing, Some(lease_end), None).await?,
        };
        let claimed = match claim {
            Some((letters, bytes)) => {
                bag.claim(self.host.name(), wall, lease_end, letters, bytes)
                    .await?
            }
            None => Vec::new(),
        };
        let due = bag.next_due().await?;
        transaction.commit().await?;

        let least = if claim.is_some() && claimed.is_empty() && !settled.more_expired {
            RECHECK
        } else {
            Duration::ZERO
        };
        self.due = due.map(|due| {
            leased + clock::from_millis(due - wall).clamp(least, poll_interval(&self.host))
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
        self.verdicts = Verdicts::default();
        claimed
            .into_iter()
            .for_each(|claimed| self.launch(claimed, leased));
        Ok(())
    }

    fn announce(&mut self, settled: &Settled) {
        let (host, name) = (&self.host, &self.peer.name);
        host.0
            .counters
            .settled(settled.answered.len(), settled.dead.len());
        if let Some(id) = settled.dead.first() {
            tracing::warn!(peer = %name, id, count = settled.dead.len(), "new dead letters");
        }
        let ids = settled.answered.iter().chain(&settled.dead);
        for id in ids.clone() {
            self.flying.remove(id.as_str());
            host.0
                .mailroom
                .tell(id, self.verdicts.answers.get(id).map(|(answer, _)| answer));
        }
        tell_settled(host, name, ids);
    }

    fn launch(&mut self, Claimed { request, attempts }: Claimed, leased: Instant) {
        let (id, sent) = (CompactString::from(request.id()), Instant::now());
        let deadline = sent + self.host.0.registry.timing(request.to().protocol()).0;
        let bytes = request.payload().as_str().len();
        let held = Arc::from(request.id());
        let kind = Kind::Letter(Arc::downgrade(&held));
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
        if let Err(error) = dispatch(&self.host, &self.peer, request, kind, deadline) {
            self.undelivered(id, &error, sent);
        }
    }
}
