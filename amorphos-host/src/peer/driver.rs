//! The task that feeds one link as [`Packing`] says, and closes it when it is time. What the link
//! has not sent by then goes to another.

use std::sync::Arc;
use std::time::Duration;

use amorphos_core::Packet;
use compact_str::CompactString;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, MissedTickBehavior, sleep_until, timeout};

use super::dialling::Breakage;
use super::links::Signal;
use super::oversized::Oversized;
use super::packing::{Budget, Capacity, Next, Packing, Then};
use super::protocols::{MOST_RUNNING, limit_in};
use super::{Closing, Inlet, Kind, Link, LinkId, Linker, Outgoing, Peer, Proof};
use crate::base::{Error, ErrorKind, Phase};

/// How long a link that we dialled outlives its use once another is primary.
const SPARE_IDLE: Duration = Duration::from_secs(5);
const GOODBYE: Duration = Duration::from_secs(1);

/// Starts driving a link. One that we dialled has no `proof`: its protocol has checked the peer.
pub(super) fn attach(
    linker: &Arc<Linker>,
    peer: &Arc<Peer>,
    rank: usize,
    proof: Option<Proof>,
    link: Box<dyn Link>,
) {
    let now = Instant::now();
    let (id, signal, is_slow, is_news) = {
        let mut state = peer.state.lock();
        state.dialling.link_opened(proof.is_none());
        state.last_error = None;
        let is_slow = std::mem::take(&mut state.is_slow);
        // That a fresh dial of a linked peer works says nothing of whether it answers.
        let is_news = proof.is_some() || state.queue.links.primary().is_none();
        let slot = state.queue.links.add(rank, proof.is_none(), now);
        (slot.id, Arc::clone(&slot.signal), is_slow, is_news)
    };
    if is_news {
        peer.heard_from(None, 0);
        peer.linked.send_replace(());
    }
    peer.wake_connecting.notify_one();
    let capacity = take_up_offer(linker, peer, rank);
    let mut packing = Packing::new(capacity, link.concurrency(), now);
    if link.may_wait_for_handlers() {
        packing.allow_for_handlers();
    }
    if is_slow {
        packing.slow_down();
    }
    let driver = Driver {
        linker: Arc::clone(linker),
        peer: Arc::clone(peer),
        packing,
        link: link.into(),
        id,
        rank,
        proof,
        signal,
        most_bytes: capacity.bytes,
    };
    tracing::debug!(peer = %peer.name, protocol = linker.protocols.names[rank], "linked");
    linker.tasks.spawn(driver.run());
}

/// Applies the limits that `peer` last published for the protocol `rank`, and gives those of a packet.
fn take_up_offer(linker: &Linker, peer: &Peer, rank: usize) -> Capacity {
    let known = linker.discovery.cached(&peer.name);
    let offer = known.and_then(|known| linker.protocols.best_offer(rank, &known.info().ok()?));
    let capacity = linker.protocols.capacity(offer.as_ref());
    let mut state = peer.state.lock();
    state.queue.calls.limit = limit_in(offer.as_ref(), MOST_RUNNING);
    state.offer = offer;
    capacity
}

struct Driver {
    linker: Arc<Linker>,
    peer: Arc<Peer>,
    link: Arc<dyn Link>,
    id: LinkId,
    rank: usize,
    proof: Option<Proof>,
    signal: Arc<Signal>,
    /// The largest packet that the peer may take.
    most_bytes: usize,
    packing: Packing,
}

/// A packet's messages, and how long the link took over them.
type Sent = (Vec<Outgoing>, Result<Duration, Error>);

impl Driver {
    async fn run(mut self) {
        let Some(receiver) = self.linker.receiver() else {
            return;
        };
        let (close, closing) = watch::channel(None);
        let (report_end, mut ended) = oneshot::channel();
        let inlet = Inlet {
            receiver,
            peer: Arc::clone(&self.peer),
            link: self.id,
            closing,
        };
        let link = Arc::clone(&self.link);
        let reader = self
            .linker
            .tasks
            .spawn(async move { _ = report_end.send(link.run(inlet).await) });

        let (mut sending, mut oversized) = (FuturesUnordered::new(), Oversized::default());
        let period = SPARE_IDLE
            .min(self.linker.limits.link_idle / 2)
            .max(Duration::from_millis(1));
        let mut reviews = tokio::time::interval_at(Instant::now() + period, period);
        reviews.set_missed_tick_behavior(MissedTickBehavior::Delay);

        let (why, error) = loop {
            let resume_at = loop {
                let now = Instant::now();
                let is_small = |capacity| {
                    self.peer
                        .state
                        .lock()
                        .queue
                        .has_part_of_a_packet(self.id, capacity)
                };
                let batch = match self.packing.next(now, is_small) {
                    Next::Pack(room) => self.next_batch(room, &mut oversized, now),
                    Next::Wait(until) => break until,
                };
                let Some(batch) = batch else {
                    break None;
                };
                let packet =
                    Packet::from_messages(batch.iter().map(|message| message.json.as_str()));
                self.packing.sent(packet.as_str().len(), now);
                let limit = self.linker.limits.write_timeout;
                let stored = {
                    let mut state = self.peer.state.lock();
                    state.sent_by = Some(self.rank);
                    state.under_way.began(&batch)
                };
                let sent = send(Arc::clone(&self.link), packet, batch, limit);
                sending.push(sent.map(move |sent| (stored, sent)));
            };
            let has_oversized = !oversized.messages.is_empty();
            let closing = tokio::select! {
                biased;
                outcome = &mut ended => {
                    let panicked = || Err(Error::new(ErrorKind::Unreachable, "the link's task ended"));
                    break (Closing::Broken, outcome.unwrap_or_else(|_| panicked()).err());
                }
                () = self.signal.review.notified() => self.review(false),
                _ = reviews.tick() => self.review(sending.is_empty() && !has_oversized),
                Some(sent) = sending.next() => match self.settle(sent) {
                    Ok(()) => None,
                    Err(error) => break (Closing::Broken, Some(error)),
                },
                (messages, is_current) = oversized.ask(&self.linker.discovery, &self.peer.name), if has_oversized => {
                    self.settle_oversized(messages, is_current);
                    None
                }
                () = self.signal.work.notified() => None,
                () = async { sleep_until(resume_at.unwrap_or_else(Instant::now)).await }, if resume_at.is_some() => None,
            };
            if let Some(why) = closing {
                break (why, None);
            }
            self.peer.gather(self.id, &self.signal).await;
        };

        close.send_replace(Some(why));
        let stopping = why == Closing::Shutdown;
        if !stopping {
            self.detach(error);
        }
        self.peer.put_back(oversized.messages);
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

    /// The next packet's messages, less any that cannot go by this link.
    fn next_batch(
        &self,
        room: Budget,
        oversized: &mut Oversized,
        now: Instant,
    ) -> Option<Vec<Outgoing>> {
        loop {
            let mut batch = self.peer.take_batch(self.id, room, now);
            if self.is_oversized(batch.first()?) {
                oversized.messages.push(batch.remove(0));
            }
            // The answer could go to any replica, which could not pass it on.
            if !self.link.is_two_way()
                && let Err(error) = self.linker.replicas.check()
            {
                let calls =
                    batch.extract_if(.., |message| matches!(message.kind, Kind::Call { .. }));
                self.peer.fail(calls.collect(), &error);
            }
            if !batch.is_empty() {
                return Some(batch);
            }
        }
    }

    fn is_oversized(&self, message: &Outgoing) -> bool {
        message.json.len() + Packet::OVERHEAD > self.most_bytes
    }

    /// Queues again the messages that fit the peer's limit now, and refuses the rest. Unless that
    /// limit `is_current`, it is only a guess, which ends no stored message.
    fn settle_oversized(&mut self, messages: Vec<Outgoing>, is_current: bool) {
        self.most_bytes = take_up_offer(&self.linker, &self.peer, self.rank).bytes;
        let (refused, fitting) = (messages.into_iter()).partition(|one| self.is_oversized(one));
        self.peer.put_back(fitting);
        let (limit, name) = (self.most_bytes, &self.peer.name);
        let message = format!("the message is over the limit packet-bytes of {limit} for {name}");
        let error = Error::new(ErrorKind::TooLarge, message);
        match is_current {
            true => self.peer.send_failed(refused, &error),
            false => self.peer.too_large_by_guess(refused, &error),
        }
    }

    /// Deals with a packet's outcome. An error means that the link is no more use.
    fn settle(&mut self, (stored, sent): (Vec<CompactString>, Sent)) -> Result<(), Error> {
        let (batch, outcome) = sent;
        self.peer.stored_packet_ended(stored, outcome.is_ok());
        let bytes = batch.iter().map(|message| message.json.len()).sum();
        let packet = Capacity {
            bytes,
            messages: batch.len(),
        };
        let then = self.packing.ended(packet, &outcome, Instant::now());
        let Err(error) = outcome else {
            self.peer.counters.packet_sent(batch.len());
            let mut state = self.peer.state.lock();
            state.sent += batch.len() as u64;
            state.last_error = None;
            return Ok(());
        };
        if then != Then::PutBack {
            self.peer.send_failed(batch, &error);
            return if then == Then::FailAndClose {
                Err(error)
            } else {
                Ok(())
            };
        }
        if error.kind() == ErrorKind::Overloaded {
            self.peer.state.lock().last_error = Some(error);
        }
        self.peer.put_back(batch);
        Ok(())
    }

    /// Why the link should close, if it should.
    fn review(&self, may_idle: bool) -> Option<Closing> {
        let (linker, name) = (&self.linker, &self.peer.name);
        if linker.tasks.has_reached(Phase::ClosingLinks) {
            return Some(Closing::Shutdown);
        }
        if !linker.admission.admits(name) {
            return Some(Closing::Revoked);
        }
        if let Some(proof) = &self.proof {
            let fingerprint = proof.key.as_ref()?;
            linker.discovery.refresh_when_stale(name);
            return linker
                .discovery
                .cached(name)?
                .key(fingerprint)
                .is_none()
                .then_some(Closing::Revoked);
        }
        let state = &mut *self.peer.state.lock();
        let queue = &mut state.queue;
        let (is_primary, has_calls) = (queue.links.is_primary(self.id), !queue.calls.is_empty());
        let quiet = queue.links.get(self.id)?.last_used.elapsed();
        let idle = match is_primary {
            true if state.dialling.is_kept => false,
            true => {
                quiet >= self.linker.limits.link_idle && !has_calls && self.peer.running.used() == 0
            }
            false => quiet >= SPARE_IDLE,
        };
        (may_idle && idle).then_some(Closing::Idle)
    }

    /// Takes the link out of use, and hands its answers to another.
    fn detach(&self, error: Option<Error>) {
        let (now, mut state) = (Instant::now(), self.peer.state.lock());
        let was_primary = state.queue.links.is_primary(self.id);
        let Some(slot) = state.queue.links.remove(self.id) else {
            return;
        };
        match error.as_ref().map(Error::kind) {
            Some(ErrorKind::TooLarge) => {
                // The peer may have lowered its limit, so the next dial asks for it again.
                let known = self.linker.discovery.cached(&self.peer.name);
                known.inspect(|known| known.outdate());
                state
                    .queue
                    .guess_limit(self.rank, self.packing.largest_packet, now)
            }
            Some(ErrorKind::TimedOut) => state.is_slow = true,
            _ => {}
        }
        let lost = error.filter(|_| was_primary);
        let breakage = lost.as_ref().map(|error| Breakage {
            two_way: self.link.is_two_way(),
            useless: !self.packing.has_carried
                && slot.last_used > slot.since
                && !error.is_unwelcome(),
        });
        state.dialling.link_ended(&slot, breakage, now);
        if let Some(error) = lost {
            tracing::info!(peer = %self.peer.name, %error, "a link broke");
            // The outbox cannot tell which of its messages got through, so it starts over with all.
            state
                .queue
                .remove(|message| matches!(message.kind, Kind::Stored(_)));
            if let Some(watcher) = &state.watcher {
                watcher.link_lost(&error);
            }
            state.last_error = state.queue.links.primary().is_none().then_some(error);
        }
        drop(state);
        self.peer.put_back(slot.answers.into());
    }
}

async fn send(link: Arc<dyn Link>, packet: Packet, batch: Vec<Outgoing>, limit: Duration) -> Sent {
    let started = Instant::now();
    let (mut sending, mut progress) = (link.send(packet), link.progress());
    loop {
        if let Ok(outcome) = timeout(limit, &mut sending).await {
            return (batch, outcome.map(|()| started.elapsed()));
        }
        if std::mem::replace(&mut progress, link.progress()) == progress {
            let message =
                format!("the peer took no packet within the limit write-timeout of {limit:?}");
            return (
                batch,
                Err(Error::new(ErrorKind::TimedOut, message).possibly_delivered()),
            );
        }
    }
}
