//! The way in. A request passes the sender check, the limits and the router, and then runs; an answer
//! goes to whoever waits for it. A request that is taken gets an answer, or is counted as dropped.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amorphos_core::{DropReason, Failure, Packet, Payload, Received, Request};
use async_trait::async_trait;
use compact_str::CompactString;
use futures_util::FutureExt;
use parking_lot::RwLock;
use tokio::time::{Instant, timeout};
use tracing::field::Empty;
use tracing::{Instrument, Span};

use super::answers::Answers;
use super::crew::{self, Member};
use super::{Engine, Host, Invocation, Origin, Registered, Registry, WeakHost, cancellation};
use crate::base::ids::Purpose;
use crate::base::meter::{Charge, Exhausted};
use crate::base::stats::Stats;
use crate::base::{Phase, Refusal, telemetry};
use crate::peer::{Kind, Outgoing, Peer, Receiver, WayBack};

/// How long an answer waits for room, and then for a link.
const ANSWER_PATIENCE: Duration = Duration::from_secs(30);

/// Can refuse another host's request before it is routed, and so before it costs a task.
pub(crate) type Gate = Box<dyn Fn(&Peer, &Request) -> Result<(), Failure> + Send + Sync>;
/// Sees each request with its answer, refusals included, and whether its action is durable.
pub(crate) type Observer = Box<dyn Fn(&Origin, &Request, &Payload, bool) + Send + Sync>;

pub(crate) struct Inbound {
    pub(super) host: WeakHost,
    pub(super) engine: Arc<Engine>,
    pub(crate) registry: RwLock<Arc<Registry>>,
    pub(super) answers: Arc<Answers>,
    pub(super) gates: Vec<Gate>,
    pub(super) observers: Vec<Observer>,
}

impl Host {
    pub(crate) fn inbound(&self) -> &Arc<Inbound> {
        self.part()
    }

    /// What the host has done since it started.
    pub fn stats(&self) -> Stats {
        let Engine {
            counters, peers, ..
        } = &**self.engine();
        let registry = self.inbound().registry.read().clone();
        let actions = registry.actions().map(|action| action.stats());
        let (running, queued) = (peers.totals.running.used(), peers.totals.queued.used());
        counters.snapshot(running, queued, actions.collect())
    }
}

#[async_trait]
impl Receiver for Inbound {
    async fn receive(
        self: Arc<Self>,
        peer: &Arc<Peer>,
        back: WayBack,
        packet: &str,
    ) -> Result<(), Refusal> {
        let via = back.link();
        let stopped = || Refusal::unavailable("the host has stopped");
        let (host, counters) = (
            self.host.upgrade().ok_or_else(stopped)?,
            &self.engine.counters,
        );
        // The link of a host that has just been ruled out takes a moment to close.
        self.engine.admission.refuse_if_ruled_out(&peer.name)?;
        let mut messages = Packet::read(packet, &peer.name, host.name(), &host.limits().packet)?;
        counters.packet_received(messages.len());
        peer.heard_from(via, messages.len());

        let mut for_replicas: HashMap<CompactString, Vec<String>> = HashMap::new();
        messages.retain(|message| {
            match message {
                Received::Answer(answer) => {
                    if let Some(replica) =
                        self.answers.take(peer, answer.reply_to(), answer.payload())
                    {
                        for_replicas
                            .entry(replica.into())
                            .or_default()
                            .push(answer.to_json());
                    }
                }
                Received::Dropped(reason) => counters.dropped(&peer.name, *reason),
                _ => return true,
            }
            false
        });
        let requests = messages.len();
        for (replica, answers) in for_replicas {
            // Over a link nothing is sent again, so there the requests must not pay for this.
            if !Box::pin(self.answers.relay(peer, &replica, &answers)).await && via.is_none() {
                return Err(Refusal::unavailable(
                    "this host's replicas cannot reach each other",
                ));
            }
        }
        if requests > 0
            && let Err(full) = peer.room_for_answers()
        {
            if via.is_some() {
                (0..requests).for_each(|_| counters.dropped(&peer.name, DropReason::Undeliverable));
            }
            return Err(Refusal::overloaded(format!(
                "earlier answers have not been taken: {full}"
            )));
        }
        let mut waiting = Vec::new();
        for message in messages {
            let origin = Origin {
                peer: Arc::clone(peer),
                back: back.clone(),
            };
            match message {
                Received::Request(request) => waiting.extend(self.admit(&host, origin, request)),
                Received::Refused(request, failure) => self.refuse(&origin, &request, &failure),
                _ => {}
            }
        }
        crew::spawn(&self.engine.tasks, waiting);
        Ok(())
    }

    fn receive_local(self: Arc<Self>, us: &Arc<Peer>, request: Request) {
        if let Some(host) = self.host.upgrade() {
            let origin = Origin {
                peer: Arc::clone(us),
                back: WayBack::Any,
            };
            let waiting = self.admit(&host, origin, request);
            crew::spawn(&self.engine.tasks, Vec::from_iter(waiting));
        }
    }
}

impl Inbound {
    /// Runs a request, from a peer or from this host, if the limits allow.
    ///
    /// A task costs more than a quick handler does, so that starts on the spot. If it has to wait,
    /// it is returned to join a crew.
    fn admit(
        self: &Arc<Self>,
        host: &Host,
        origin: Origin,
        mut request: Request,
    ) -> Option<Member> {
        let peer = &origin.peer;
        if cancellation::take(peer, &request, self.engine.limits.packet.id_bytes) {
            return None;
        }
        let charge = || -> Result<_, Exhausted> {
            let bytes = request.payload().as_str().len();
            Ok((peer.running.take(1)?, peer.running_bytes.take(bytes)?))
        };
        let charge = charge().map_err(|exhausted| Failure::overloaded(exhausted.to_string()));
        // After the charge, so that a shutdown either sees the request as running or stops it.
        let admitted = charge.and_then(|charge| Ok((charge, self.route(peer, &request)?)));
        let (charge, action) = match admitted {
            Ok(admitted) => admitted,
            Err(failure) => {
                self.refuse(&origin, &request, &failure);
                return None;
            }
        };
        let at_once = !peer.is_local && action.is_quick();
        let span = self.span(peer, &mut request);
        let invocation = Invocation::new(host.clone(), request, origin, action.is_durable);
        invocation.is_in_crew.store(at_once, Relaxed);
        let (inbound, handle) = (Arc::clone(self), Arc::clone(&invocation));
        let run = async move {
            let (origin, request) = (&invocation.origin, &invocation.request);
            let payload = action.handle(&invocation).await;
            inbound
                .engine
                .propagation
                .note_answer(Span::current, &payload);
            inbound.observe(origin, request, &payload, action.is_durable);
            inbound.answer(origin, request, payload, charge).await;
        };
        let mut member = Member(handle, Box::pin(run.instrument(span)));
        if !at_once {
            member.spawn_alone(&self.engine.tasks);
            return None;
        }
        (&mut member.1).now_or_never().is_none().then_some(member)
    }

    /// The request's action, unless the host is stopping or a gate refuses.
    pub(crate) fn route(&self, peer: &Peer, request: &Request) -> Result<Arc<Registered>, Failure> {
        let route = self.registry.read().route(request.to());
        if !peer.is_local {
            self.refuse_if_stopping()?;
            if !route.as_ref().is_ok_and(|action| action.is_envelope) {
                self.gates.iter().try_for_each(|gate| gate(peer, request))?;
            }
        }
        route
    }

    pub(crate) fn refuse_if_stopping(&self) -> Result<(), Failure> {
        match self.engine.tasks.has_reached(Phase::Draining) {
            true => Err(Failure::unavailable("the host is stopping")),
            false => Ok(()),
        }
    }

    /// The span that `request` is handled in. Its `traceparent` is removed unless that may cross.
    pub(crate) fn span(&self, peer: &Peer, request: &mut Request) -> Span {
        // A span keeps its parent alive, so handlers that ask their own host in turn would form an
        // endless chain.
        let span = tracing::info_span!(parent: None, "request", peer = %peer.name, id = ?request.id(), otel.kind = Empty);
        let propagation = &self.engine.propagation;
        match request.trace_context() {
            Some(trace) if propagation.crosses(&peer.name) => telemetry::set_context(&span, trace),
            Some(_) => request.set_traceparent(None),
            None => {}
        }
        propagation.label(&span, "server", request.to());
        span
    }

    pub(crate) fn observe(
        &self,
        origin: &Origin,
        request: &Request,
        answer: &Payload,
        is_durable: bool,
    ) {
        for observer in &self.observers {
            observer(origin, request, answer, is_durable);
        }
    }

    /// Counts a request that reaches no handler, and gives its answer.
    pub(crate) fn refusal(&self, failure: &Failure) -> Payload {
        self.engine.counters.refused(failure.code());
        failure.to_payload()
    }

    /// Writes the answer for the queue, unless the request was local or its post's reply takes it.
    fn reply(
        &self,
        Origin { peer, back }: &Origin,
        request: &Request,
        payload: &Payload,
    ) -> Option<String> {
        if peer.is_local {
            self.answers.take(peer, request.id(), payload);
            return None;
        }
        back.offer(request.answer(&self.engine.ids.next(Purpose::Answer).1, payload))
    }

    fn queue(
        &self,
        Origin { peer, back }: &Origin,
        json: String,
        payload_bytes: usize,
        room: Option<Charge>,
    ) {
        let (kind, deadline) = (
            Kind::Answer { payload_bytes },
            Instant::now() + ANSWER_PATIENCE,
        );
        match room {
            Some(room) => peer.enqueue(Outgoing::new(json, kind, deadline, room), back.link()),
            None => self
                .engine
                .counters
                .dropped(&peer.name, DropReason::Undeliverable),
        }
    }

    fn refuse(&self, origin: &Origin, request: &Request, failure: &Failure) {
        let payload = self.refusal(failure);
        self.observe(origin, request, &payload, false);
        if let Some(json) = self.reply(origin, request, &payload) {
            let room = origin.peer.queued.take(json.len()).ok();
            self.queue(origin, json, payload.as_str().len(), room);
        }
    }

    /// Queues a handler's answer. The request counts as `running` until the answer has room, so a
    /// peer that takes no answers soon gets no more run.
    pub(crate) async fn answer(
        &self,
        origin: &Origin,
        request: &Request,
        payload: Payload,
        running: impl Sized,
    ) {
        let Some(json) = self.reply(origin, request, &payload) else {
            return;
        };
        let (peer, bytes, payload_bytes) = (&origin.peer, json.len(), payload.as_str().len());
        drop(payload);
        let mut room = peer.reserve(bytes).ok();
        if room.is_none()
            && let Ok(_held) = peer.running_bytes.take(bytes)
        {
            let wait = peer.queued.wait_for(|| peer.reserve(bytes).ok());
            room = Box::pin(timeout(ANSWER_PATIENCE, wait)).await.ok();
        }
        // Before the answer can leave, since the peer may send its next call as soon as it has it.
        drop(running);
        self.queue(origin, json, payload_bytes, room);
    }
}
