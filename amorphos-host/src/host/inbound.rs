//! The way in: sender check → admission limits → router → handler, or the waiting caller. A request
//! that is taken gets an answer, or is counted as dropped.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{DropReason, Failure, Packet, Payload, Received, Request};
use async_trait::async_trait;
use compact_str::CompactString;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};
use tracing::{Instrument, Span};

use crate::base::ids::{self, Ids, Purpose};
use crate::base::meter::{Charge, Exhausted};
use crate::base::telemetry::{self, Propagation};
use crate::base::{Admission, Counters, Phase, Rates, Refusal, Tasks};
use crate::delivery::{Answers, Arrivals, is_run};
use crate::handle::{Host, WeakHost};
use crate::peer::{Kind, Outgoing, Peer, Peers, Receiver, WayBack};
use crate::service::{Invocation, Registry, batch, describing};

/// How long an answer waits for room, and then for a link.
const ANSWER_PATIENCE: Duration = Duration::from_secs(30);

/// Few enough that the sender stores one batch's answers while the next is handled.
const MOST_IN_BATCH: usize = 128;

pub(super) struct Inbound {
    pub(super) host: WeakHost,
    pub(super) registry: Registry,
    pub(super) admission: Arc<Admission>,
    pub(super) rates: Option<Mutex<Rates>>,
    pub(super) propagation: Propagation,
    pub(super) peers: Arc<Peers>,
    pub(super) arrivals: Arc<Arrivals>,
    pub(super) answers: Arc<Answers>,
    pub(super) ids: Arc<Ids>,
    pub(super) counters: Arc<Counters>,
    pub(super) tasks: Tasks,
}

#[async_trait]
impl Receiver for Inbound {
    async fn receive(
        self: Arc<Self>,
        peer: &Arc<Peer>,
        back: WayBack,
        packet: &str,
    ) -> Result<(), Refusal> {
        let (via, back) = (back.link(), &back);
        let stopped = || Refusal::unavailable("the host has stopped");
        let (host, counters) = (self.host.upgrade().ok_or_else(stopped)?, &self.counters);
        // The link of a host that has just been ruled out takes a moment to close.
        self.admission.refuse_if_ruled_out(&peer.name)?;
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
        for message in messages {
            match message {
                Received::Request(request) => self.admit(&host, peer, back, request),
                Received::Refused(request, failure) => self.refuse(peer, back, &request, &failure),
                _ => {}
            }
        }
        Ok(())
    }

    fn receive_local(self: Arc<Self>, us: &Arc<Peer>, request: Request) {
        if let Some(host) = self.host.upgrade() {
            self.admit(&host, us, &WayBack::Any, request);
        }
    }
}

fn stopping() -> Failure {
    Failure::unavailable("the host is stopping")
}

/// An answer for a peer, ready to be queued once it has room.
struct Reply {
    json: String,
    kind: Kind,
}

/// A request of a run that has been let in.
struct Step {
    route: Result<usize, Failure>,
    request: Request,
    span: Span,
}

impl Inbound {
    /// Runs a request, from a peer or from this host, if the limits allow.
    fn admit(
        self: &Arc<Self>,
        host: &Host,
        peer: &Arc<Peer>,
        back: &WayBack,
        mut request: Request,
    ) {
        let room = || -> Result<_, Exhausted> {
            Ok((
                peer.running.take(1)?,
                peer.running_bytes.take(request.payload().as_str().len())?,
            ))
        };
        let room = match room() {
            // Looked at after the room is taken, so a shutdown either sees the request or stops it.
            Ok(_) if !peer.is_local && self.tasks.has_reached(Phase::Draining) => Err(stopping()),
            // A run counts by its messages.
            Ok(room) if is_run(&request) => Ok(room),
            Ok(room) => self.count(peer).map(|()| room),
            Err(exhausted) => Err(Failure::overloaded(exhausted.to_string())),
        };
        let room = match room {
            Ok(room) => room,
            Err(failure) => return self.refuse(peer, back, &request, &failure),
        };
        let route = self.registry.route(request.to());
        let is_quick = |place: &usize| self.registry.action(*place).is_quick();
        let at_once = !peer.is_local && route.as_ref().is_ok_and(is_quick);
        let is_durable = route
            .as_ref()
            .is_ok_and(|place| self.registry.action(*place).durable);
        let span = self.span(peer, &mut request);
        let (inbound, peer, back) = (Arc::clone(self), Arc::clone(peer), back.clone());
        let invocation = Invocation::new(host.clone(), request);
        let run = async move {
            let (_room, back) = (room, &back);
            let payload = match route {
                Err(_) if is_run(&invocation.request) => {
                    Box::pin(inbound.run_in_order(&peer, back, &invocation)).await
                }
                route => inbound.handle(route, &invocation).await,
            };
            inbound.note(&peer, back, &invocation.request, &payload, is_durable);
            inbound
                .answer(&peer, back, &invocation.request, payload)
                .await;
        };
        let mut run = Box::pin(run.instrument(span));
        // A task costs more than a quick handler does. One that has to wait after all gets its task then.
        if !at_once || (&mut run).now_or_never().is_none() {
            self.tasks.spawn(run);
        }
    }

    /// Counts a request against the limit `requests-per-second`.
    fn count(&self, peer: &Peer) -> Result<(), Failure> {
        match &self.rates {
            Some(rates) if !peer.is_local => rates.lock().take(&peer.name, Instant::now()),
            _ => Ok(()),
        }
    }

    /// The span that `request` is handled in. Its `traceparent` is removed unless that may cross.
    fn span(&self, peer: &Peer, request: &mut Request) -> Span {
        let span = tracing::info_span!("request", peer = %peer.name, id = ?request.id());
        match request.traceparent() {
            Some(parent) if self.propagation.crosses(&peer.name) => {
                telemetry::set_parent(&span, parent)
            }
            Some(_) => request.set_traceparent(None),
            None => {}
        }
        self.propagation.label(&span, request.to());
        span
    }

    /// Notes the answer to a send. One from another implementation is known only by its durable action.
    fn note(
        &self,
        peer: &Peer,
        back: &WayBack,
        request: &Request,
        answer: &Payload,
        is_durable: bool,
    ) {
        if is_durable || (ids::is_stored(request.id()) && !is_run(request)) {
            self.arrivals
                .note(request, self.peers.link_from(peer, back.link()), answer);
        }
    }

    async fn handle(&self, route: Result<usize, Failure>, invocation: &Arc<Invocation>) -> Payload {
        match route {
            Ok(place) => self.registry.action(place).handle(invocation).await,
            Err(failure)
                if !failure.is_retryable() && describing::is_asked(&invocation.request) =>
            {
                describing::answer(&self.registry, invocation)
                    .unwrap_or_else(|failure| self.refusal(&failure))
            }
            Err(failure) => self.refusal(&failure),
        }
    }

    fn refusal(&self, failure: &Failure) -> Payload {
        self.counters.refused(failure.code());
        failure.to_payload()
    }

    /// Handles and answers the requests of a run one after another, up to the first that fails.
    async fn run_in_order(&self, peer: &Arc<Peer>, back: &WayBack, run: &Invocation) -> Payload {
        let host = &run.host;
        let messages = match Packet::read(
            run.request.payload().as_str(),
            &peer.name,
            host.name(),
            &host.limits().packet,
        ) {
            Ok(messages) => messages,
            Err(error) => return self.refusal(&Failure::invalid_payload(error.to_string())),
        };
        if !messages
            .iter()
            .all(|message| matches!(message, Received::Request(_) | Received::Refused(..)))
        {
            return self.refusal(&Failure::invalid_payload(
                "a run holds only requests from its sender to this host",
            ));
        }
        let (mut messages, mut steps) = (messages.into_iter(), VecDeque::<Step>::new());
        loop {
            // Only requests that may share a commit are let in ahead of their turn.
            while steps.len() < MOST_IN_BATCH
                && steps.back().is_none_or(|last| self.member(last).is_some())
                && let Some(step) = messages.next().and_then(|message| self.step(peer, message))
            {
                steps.push_back(step);
            }
            let Some(first) = steps.front() else { break };
            let members: Vec<_> = steps.iter().map_while(|step| self.member(step)).collect();
            let mut answers = batch::commit_some(host, &members).await;
            if answers.is_empty() {
                let invocation = Invocation::new(host.clone(), first.request.clone());
                let alone = self.handle(first.route.clone(), &invocation);
                answers.push(alone.instrument(first.span.clone()).await);
            }
            let has_failed = answers[0].failure().is_some();
            for (step, payload) in steps.drain(..answers.len()).zip(answers) {
                self.note(peer, back, &step.request, &payload, false);
                self.answer(peer, back, &step.request, payload).await;
            }
            if has_failed {
                break;
            }
            tokio::task::coop::consume_budget().await;
        }
        Payload::default()
    }

    /// Counts and routes a request of a run.
    fn step(&self, peer: &Peer, message: Received) -> Option<Step> {
        let (route, mut request) = match message {
            Received::Request(request) if self.tasks.has_reached(Phase::Draining) => {
                (Err(stopping()), request)
            }
            Received::Request(request) => (
                self.count(peer)
                    .and_then(|()| self.registry.route(request.to())),
                request,
            ),
            Received::Refused(request, failure) => (Err(failure), request),
            _ => return None,
        };
        let span = self.span(peer, &mut request);
        Some(Step {
            route,
            request,
            span,
        })
    }

    fn member<'a>(&'a self, step: &'a Step) -> Option<batch::Member<'a>> {
        let action = self.registry.action(*step.route.as_ref().ok()?);
        action.batched.then_some(batch::Member {
            action,
            request: &step.request,
            span: &step.span,
        })
    }

    /// Writes the answer for the queue, unless the request was local or its post's reply takes it.
    fn reply(
        &self,
        peer: &Arc<Peer>,
        back: &WayBack,
        request: &Request,
        payload: Payload,
    ) -> Option<Reply> {
        if peer.is_local {
            self.answers.take(peer, request.id(), &payload);
            return None;
        }
        Some(Reply {
            json: back.offer(request.answer(&self.ids.next(Purpose::Answer).1, &payload))?,
            kind: Kind::Answer {
                payload_bytes: payload.as_str().len(),
            },
        })
    }

    fn queue(
        &self,
        Reply { json, kind }: Reply,
        peer: &Peer,
        back: &WayBack,
        room: Option<Charge>,
    ) {
        match room {
            Some(room) => peer.enqueue(
                Outgoing::new(json, kind, Instant::now() + ANSWER_PATIENCE, room),
                back.link(),
            ),
            None => self.counters.dropped(&peer.name, DropReason::Undeliverable),
        }
    }

    fn refuse(&self, peer: &Arc<Peer>, back: &WayBack, request: &Request, failure: &Failure) {
        let payload = self.refusal(failure);
        self.note(peer, back, request, &payload, false);
        if let Some(reply) = self.reply(peer, back, request, payload) {
            let room = peer.queued.take(reply.json.len()).ok();
            self.queue(reply, peer, back, room);
        }
    }

    /// Queues a handler's answer. Its request counts as running until then, so a peer that takes no
    /// answers soon gets no more run.
    async fn answer(&self, peer: &Arc<Peer>, back: &WayBack, request: &Request, payload: Payload) {
        let Some(reply) = self.reply(peer, back, request, payload) else {
            return;
        };
        let bytes = reply.json.len();
        let mut room = peer.reserve(bytes).ok();
        if room.is_none()
            && let Ok(_held) = peer.running_bytes.take(bytes)
        {
            let wait = timeout(
                ANSWER_PATIENCE,
                peer.queued.wait_for(|| peer.reserve(bytes).ok()),
            );
            room = Box::pin(wait).await.ok();
        }
        self.queue(reply, peer, back, room);
    }
}
