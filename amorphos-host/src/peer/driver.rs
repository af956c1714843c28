//! The task that feeds one link, and closes it when it is time.

use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{HostName, Packet};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, MissedTickBehavior, sleep_until, timeout};

use super::gathering::{FULL, QUICK_SEND};
use super::links::Signal;
use super::queue::Capacity;
use super::{Kind, LinkId, Outgoing, Peer};
use crate::connection::{Closing, Gateway, Inlet, Link, Proof, Refusal};
use crate::outbox::Report;
use crate::{Error, ErrorKind, Host, info};

/// Enough for a peer with many replicas, each restarting.
const MOST_LINKS: usize = 64;
/// How long a link that we dialled outlives its use once another is primary.
const SPARE_IDLE: Duration = Duration::from_secs(5);
const GOODBYE: Duration = Duration::from_secs(1);
/// A link that lasts this long clears the count of failures.
const STEADY: Duration = Duration::from_secs(2);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(30);

/// How long new links keep below the size of a packet that broke one.
const OVERSIZE_MEMORY: Duration = Duration::from_secs(600);

/// A size that the peer, or something on the way, is known not to take by one protocol.
#[derive(Clone, Copy)]
pub(super) struct Oversize {
    rank: usize,
    bytes: usize,
    since: Instant,
}

/// Takes on a link that the peer opened.
pub(crate) fn accept_link(
    host: &Host,
    peer: &Arc<Peer>,
    rank: usize,
    proof: Proof,
    link: Box<dyn Link>,
) -> Result<(), Refusal> {
    if peer.state.lock().links.iter().len() >= MOST_LINKS {
        return Err(Refusal::overloaded(format!(
            "a host may have {MOST_LINKS} links at most"
        )));
    }
    attach(host, peer, rank, Some(proof), link);
    Ok(())
}

/// Takes on a link that was dialled as a trial. The peer may use it at once, so dropping it unread
/// would lose messages.
pub(crate) fn keep_if_two_way(host: &Host, name: &HostName, rank: usize, link: Box<dyn Link>) {
    if link.is_two_way()
        && let Ok(peer) = host.0.peers.enter(host, name)
        && !peer.is_local
    {
        attach(host, &peer, rank, None, link);
    }
}

/// Starts driving a link. One that we dialled has no `proof`: its protocol has checked the peer.
pub(super) fn attach(
    host: &Host,
    peer: &Arc<Peer>,
    rank: usize,
    proof: Option<Proof>,
    link: Box<dyn Link>,
) {
    let (id, signal) = {
        let mut state = peer.state.lock();
        state.link_wanted = false;
        state.last_error = None;
        let slot = state
            .links
            .add(rank, proof.is_none(), *host.name() < peer.name);
        (slot.id, Arc::clone(&slot.signal))
    };
    peer.heard_from(None, 0);
    let gateway = Gateway {
        host: host.clone(),
        rank,
    };
    let known = host
        .0
        .discovery
        .cached(&peer.name)
        .and_then(|known| known.info().ok());
    let offer = known.and_then(|theirs| gateway.best_offer(&theirs));
    let (most_bytes, messages) = info::packet_limits(offer.as_ref(), &host.limits().packet);
    let oversize = peer.state.lock().oversize;
    let (most_bytes, bytes) = oversize
        .filter(|over| over.rank == rank && over.since.elapsed() < OVERSIZE_MEMORY)
        .map_or((most_bytes, most_bytes), |over| {
            (
                most_bytes.min(over.bytes - 1),
                most_bytes.min(over.bytes / 2),
            )
        });
    let driver = Driver {
        host: host.clone(),
        peer: Arc::clone(peer),
        link: link.into(),
        id,
        rank,
        proof,
        signal,
        most_bytes,
        capacity: Capacity { bytes, messages },
        largest_packet: 0,
        is_quick: false,
        last_sent: Instant::now(),
        paused_until: None,
        has_carried: false,
    };
    tracing::debug!(peer = %peer.name, protocol = host.0.connections[rank].name(), "linked");
    host.spawn(driver.run());
}

struct Driver {
    host: Host,
    peer: Arc<Peer>,
    link: Arc<dyn Link>,
    id: LinkId,
    rank: usize,
    proof: Option<Proof>,
    signal: Arc<Signal>,
    /// The largest packet that the peer may take.
    most_bytes: usize,
    /// What we put in a packet, which shrinks when something on the way refuses one.
    capacity: Capacity,
    largest_packet: usize,
    /// The last packet was taken within [`QUICK_SEND`].
    is_quick: bool,
    last_sent: Instant,
    paused_until: Option<Instant>,
    has_carried: bool,
}

/// A packet's messages, and how long the link took over them.
type Sent = (Vec<Outgoing>, Result<Duration, Error>);

impl Driver {
    async fn run(mut self) {
        let (close, closing) = watch::channel(None);
        let (report_end, mut ended) = oneshot::channel();
        let inlet = Inlet {
            host: self.host.clone(),
            peer: Arc::clone(&self.peer),
            link: self.id,
            closing,
        };
        let link = Arc::clone(&self.link);
        let reader = self
            .host
            .spawn_abortable(async move { _ = report_end.send(link.run(inlet).await) });

        let mut sending = FuturesUnordered::new();
        let period = SPARE_IDLE
            .min(self.host.limits().link_idle / 2)
            .max(Duration::from_millis(1));
        let mut reviews = tokio::time::interval_at(Instant::now() + period, period);
        reviews.set_missed_tick_behavior(MissedTickBehavior::Delay);

        let (why, error) = loop {
            let mut resume_at = self.paused_until;
            while resume_at.is_none() && sending.len() < self.link.concurrency().max(1) {
                if !sending.is_empty()
                    && let Some(until) = self.worth_waiting_until()
                {
                    resume_at = Some(until);
                    break;
                }
                let Some(batch) = self.next_batch() else {
                    break;
                };
                let packet =
                    Packet::from_messages(batch.iter().map(|message| message.json.as_str()));
                self.largest_packet = self.largest_packet.max(packet.as_str().len());
                self.last_sent = Instant::now();
                sending.push(send(
                    Arc::clone(&self.link),
                    packet,
                    batch,
                    self.host.limits().write_timeout,
                ));
            }
            let verdict = tokio::select! {
                biased;
                outcome = &mut ended => {
                    let panicked = || Err(Error::new(ErrorKind::Unreachable, "the link's task ended"));
                    break (Closing::Broken, outcome.unwrap_or_else(|_| panicked()).err());
                }
                () = self.signal.review.notified() => self.review(false),
                _ = reviews.tick() => self.review(sending.is_empty()),
                Some(sent) = sending.next() => match self.settle(sent) {
                    Ok(()) => None,
                    Err(error) => break (Closing::Broken, Some(error)),
                },
                () = self.signal.work.notified() => None,
                () = async { sleep_until(resume_at.unwrap_or_else(Instant::now)).await }, if resume_at.is_some() => {
                    self.paused_until = None;
                    None
                }
            };
            if let Some(why) = verdict {
                break (why, None);
            }
            self.peer.gather(self.id, &self.signal).await;
        };

        close.send_replace(Some(why));
        let stopping = why == Closing::Shutdown;
        if !stopping {
            self.detach(error);
        }
        let finish = async {
            while let Some(sent) = sending.next().await {
                _ = self.settle(sent);
            }
        };
        let goodbye = async {
            if !ended.is_terminated() {
                _ = timeout(GOODBYE, ended).await;
            }
            reader.abort();
        };
        tokio::join!(finish, goodbye);
        if stopping {
            self.detach(None);
        }
    }

    /// How long a small packet waits for a busy link. A quick one is soon free, and by then the
    /// packet has grown.
    fn worth_waiting_until(&self) -> Option<Instant> {
        let overdue = self.last_sent + QUICK_SEND;
        let is_small = || {
            self.peer
                .has_part_of_a_packet(self.id, self.packet_capacity())
        };
        (self.is_quick && Instant::now() < overdue && is_small()).then_some(overdue)
    }

    fn packet_capacity(&self) -> Capacity {
        let mut capacity = self.capacity;
        if self.is_quick {
            capacity.messages = capacity.messages.min(FULL);
        }
        capacity
    }

    /// The next packet's messages, less any that cannot go by this link.
    fn next_batch(&self) -> Option<Vec<Outgoing>> {
        let capacity = self.packet_capacity();
        loop {
            let mut batch = self.peer.take_batch(&self.host, self.id, capacity);
            if batch.first()?.json.len() + Packet::OVERHEAD > self.most_bytes {
                let limit = self.most_bytes;
                let message = format!(
                    "the message is over the limit packet-bytes of {limit} for {}",
                    self.peer.name
                );
                self.peer
                    .send_failed(&self.host, batch, &Error::new(ErrorKind::TooLarge, message));
                continue;
            }
            // The answer could go to any replica, which could not pass it on.
            if !self.link.is_two_way()
                && let Err(error) = self.host.replicas().check()
            {
                let calls = batch.extract_if(.., |message| matches!(message.kind, Kind::Call(_)));
                self.peer.fail(&self.host, calls.collect(), &error);
            }
            if !batch.is_empty() {
                return Some(batch);
            }
        }
    }

    /// Deals with a packet's outcome. An error means that the link is no more use.
    fn settle(&mut self, (batch, outcome): Sent) -> Result<(), Error> {
        self.is_quick = outcome.as_ref().is_ok_and(|time| *time < QUICK_SEND);
        let Err(error) = outcome else {
            self.has_carried = true;
            self.host.0.counters.packet_sent(batch.len());
            let mut state = self.peer.state.lock();
            state.sent += batch.len() as u64;
            state.last_error = None;
            return Ok(());
        };
        match error.kind() {
            _ if error.may_have_been_delivered() => {}
            ErrorKind::TooLarge if batch.len() > 1 => {
                let bytes: usize = batch.iter().map(|message| message.json.len()).sum();
                self.capacity.bytes = self.capacity.bytes.min(bytes / 2);
                self.peer.put_back(batch);
                return Ok(());
            }
            ErrorKind::TooLarge => {
                self.peer.send_failed(&self.host, batch, &error);
                return Ok(());
            }
            ErrorKind::Overloaded => {
                let wait = error.retry_after().unwrap_or(Duration::from_secs(1));
                self.paused_until = Some(
                    Instant::now() + wait.clamp(Duration::from_millis(50), LONGEST_RETRY_AFTER),
                );
                self.peer.state.lock().last_error = Some(error);
                self.peer.put_back(batch);
                return Ok(());
            }
            _ => {}
        }
        self.peer.send_failed(&self.host, batch, &error);
        Err(error)
    }

    /// Why the link should close, if it should.
    fn review(&self, may_idle: bool) -> Option<Closing> {
        let (core, name) = (&self.host.0, &self.peer.name);
        if core.lifecycle.is_closing_links() {
            return Some(Closing::Shutdown);
        }
        if !core.admission.admits(name) {
            return Some(Closing::Revoked);
        }
        if let Some(proof) = &self.proof {
            let kid = proof.key.as_ref()?;
            core.discovery.refresh_when_stale(&self.host, name);
            return core
                .discovery
                .cached(name)?
                .key(kid)
                .is_none()
                .then_some(Closing::Revoked);
        }
        let mut state = self.peer.state.lock();
        let (is_primary, has_calls) = (state.links.is_primary(self.id), !state.calls.is_empty());
        let quiet = state.links.get(self.id)?.last_used.elapsed();
        let idle = match is_primary {
            true => {
                quiet >= self.host.limits().link_idle && !has_calls && self.peer.running.used() == 0
            }
            false => quiet >= SPARE_IDLE,
        };
        (may_idle && idle).then_some(Closing::Idle)
    }

    /// Takes the link out of use, and hands its answers to another.
    fn detach(&self, error: Option<Error>) {
        let mut state = self.peer.state.lock();
        let was_primary = state.links.is_primary(self.id);
        let Some(slot) = state.links.remove(self.id) else {
            return;
        };
        if self.largest_packet > 0 && error.as_ref().map(Error::kind) == Some(ErrorKind::TooLarge) {
            state.oversize = Some(Oversize {
                rank: self.rank,
                bytes: self.largest_packet,
                since: Instant::now(),
            });
        }
        let lost = error.filter(|_| was_primary);
        if slot.since.elapsed() >= STEADY {
            state.failures = 0;
        }
        if let Some(error) = &lost {
            tracing::info!(peer = %self.peer.name, %error, "a link broke");
            state.failures += 1;
            state.failed_at = Some(Instant::now());
            state.link_wanted = slot.dialled && self.link.is_two_way();
            state.last_error = state.links.is_empty().then(|| error.clone());
            let never_worked = !self.has_carried && slot.last_used > slot.since;
            state.suspect =
                (slot.dialled && never_worked && !error.is_unwelcome()).then_some(self.rank);
        }
        drop(state);
        if let Some(error) = lost {
            // The courier cannot tell which of its letters got through, so it starts over with all.
            self.peer
                .remove_queued(|message| matches!(message.kind, Kind::Letter(_)));
            Report::LinkLost(error).file(&self.host, &self.peer);
        }
        self.peer.put_back(slot.answers.into());
    }
}

async fn send(link: Arc<dyn Link>, packet: Packet, batch: Vec<Outgoing>, limit: Duration) -> Sent {
    let started = Instant::now();
    let outcome = timeout(limit, link.send(packet)).await.unwrap_or_else(|_| {
        let message =
            format!("the peer took no packet within the limit write-timeout of {limit:?}");
        Err(Error::new(ErrorKind::TimedOut, message).possibly_delivered())
    });
    (batch, outcome.map(|()| started.elapsed()))
}
