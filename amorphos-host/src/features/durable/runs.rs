//! Several stored messages of one order key as the payload of one request. See "Ordered runs" in
//! `spec/core.md`. A run goes only to a host that says that it takes them.

use std::collections::VecDeque;
use std::sync::Arc;

use amorphos_core::{Address, Failure, Packet, Payload, Received, Request, Sender};
use serde::de::IgnoredAny;
use tracing::{Instrument, Span};

use super::batch::{Batch, Batching, Member, has_failed};
use crate::rpc::{Context, Invocation, Protocol, Registered, Service};

/// The parameter by which a host says so.
pub(crate) const TAKES_RUNS: &str = "ordered-runs";

const PROTOCOL: &str = "amorphos-ordered";
const SERVICE: &str = "runs";
const ACTION: &str = "run";

pub(crate) fn is_run(request: &Request) -> bool {
    let to = request.to();
    (to.protocol(), to.service(), to.action()) == (PROTOCOL, SERVICE, ACTION)
}

/// The request that carries `messages`, of which there is at least one.
pub(crate) fn carrying(id: &str, messages: &[Request]) -> Result<Request, Failure> {
    let written: Vec<_> = messages.iter().map(Request::to_json).collect();
    let payload: Payload = Packet::from_messages(written.iter().map(String::as_str))
        .as_str()
        .parse()?;
    let sender = Sender::new(messages[0].sender().host().clone(), PROTOCOL, SERVICE);
    let to = Address::new(messages[0].to().host().clone(), PROTOCOL, SERVICE, ACTION);
    Ok(Request::new(sender, id, to, payload))
}

pub(super) fn protocol() -> Protocol {
    let run = async |cx: Context, _: IgnoredAny| run_in_order(&cx.invocation).await;
    Protocol::new(PROTOCOL, "1.0.0").service(Service::new(SERVICE).action(ACTION, run))
}

/// A request of a run that has been let in.
struct Step {
    route: Result<Arc<Registered>, Failure>,
    request: Request,
    span: Span,
}

/// Handles and answers the requests of a run one after another, up to the first that fails.
async fn run_in_order(run: &Invocation) -> Result<(), Failure> {
    let (host, origin, inbound) = (&run.host, &run.origin, run.host.inbound());
    let invalid = |reason: String| {
        host.engine().counters.refused("invalid-payload");
        Failure::invalid_payload(reason)
    };
    let packet = run.request.payload().as_str();
    let messages = Packet::read(
        packet,
        &origin.peer.name,
        host.name(),
        &host.limits().packet,
    )
    .map_err(|error| invalid(error.to_string()))?;
    let is_request = |message| matches!(message, &Received::Request(_) | &Received::Refused(..));
    if !messages.iter().all(is_request) {
        return Err(invalid(
            "a run holds only requests from its sender to this host".into(),
        ));
    }
    let (mut messages, mut steps) = (messages.into_iter(), VecDeque::<Step>::new());
    let mut may_batch = true;
    loop {
        // Only requests that may share a commit are let in ahead of their turn.
        let has_room = |steps: &VecDeque<Step>| {
            steps.back().is_none_or(|last| {
                may_batch && member(last).is_some_and(|last| steps.len() < last.batching.size())
            })
        };
        while has_room(&steps)
            && let Some(step) = messages.next().and_then(|message| admit(run, message))
        {
            steps.push_back(step);
        }
        let Some(first) = steps.front() else {
            return Ok(());
        };
        let members: Vec<_> = steps
            .iter()
            .map_while(|step| member(step).filter(|_| may_batch))
            .collect();
        let mut answers = Vec::new();
        if members.len() > 1 {
            let batch = Batch::of(run, &members).await;
            (answers, may_batch) = (batch.answers, !batch.is_hindered);
        }
        if answers.is_empty() {
            answers.push(
                handle_alone(run, first)
                    .instrument(first.span.clone())
                    .await,
            );
        }
        let has_failed = has_failed(&answers);
        for (step, payload) in steps.drain(..answers.len()).zip(answers) {
            host.engine()
                .propagation
                .note_answer(|| step.span, &payload);
            inbound.observe(origin, &step.request, &payload, false);
            inbound.answer(origin, &step.request, payload, ()).await;
        }
        if has_failed {
            return Ok(());
        }
        tokio::task::coop::consume_budget().await;
    }
}

/// Puts a request of a run through the gates and the router.
fn admit(run: &Invocation, message: Received) -> Option<Step> {
    let (inbound, peer) = (run.host.inbound(), &run.origin.peer);
    let (route, mut request) = match message {
        Received::Request(request) => {
            let route = inbound
                .refuse_if_stopping()
                .and_then(|()| inbound.route(peer, &request));
            (route, request)
        }
        Received::Refused(request, failure) => (Err(failure), request),
        _ => return None,
    };
    let span = inbound.span(peer, &mut request);
    Some(Step {
        route,
        request,
        span,
    })
}

async fn handle_alone(run: &Invocation, step: &Step) -> Payload {
    let inbound = run.host.inbound();
    match &step.route {
        Ok(action) if action.is_envelope => inbound.refusal(&Failure::new(
            "unknown-protocol",
            "a run cannot hold another run",
        )),
        Ok(action) => {
            let (request, origin) = (step.request.clone(), run.origin.clone());
            action
                .handle(&Invocation::new(
                    run.host.clone(),
                    request,
                    origin,
                    action.is_durable,
                ))
                .await
        }
        Err(failure) => inbound.refusal(failure),
    }
}

fn member(step: &Step) -> Option<Member<'_>> {
    let action = step.route.as_deref().ok()?;
    Some(Member {
        action,
        batching: Batching::of(action)?,
        request: &step.request,
        span: &step.span,
    })
}
