//! The way in: sender check → admission limits → router → handler, or the waiting caller.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{DropReason, Failure, Packet, Payload, Received, Request};
use compact_str::CompactString;
use futures_util::FutureExt;
use tokio::time::{Instant, timeout};
use tracing::Instrument;

use crate::cluster::Subscription;
use crate::connection::Refusal;
use crate::ids::{self, Purpose};
use crate::meter::{Charge, Exhausted};
use crate::outbox::Report;
use crate::peer::{Kind, LinkId, Outgoing, Peer};
use crate::{Host, service};

/// How long an answer waits for room, and then for a link.
const ANSWER_PATIENCE: Duration = Duration::from_secs(30);
/// Stands for the id of a replica, where it is not known which one an answer is for.
const ANY_REPLICA: &str = "";
pub(crate) const RELAY_TOPIC: &str = "amorphos-answers";

/// Takes in a packet from an authenticated peer. After a refusal none of its requests has run, so
/// it may be sent again.
pub(crate) async fn receive(
    host: &Host,
    peer: &Arc<Peer>,
    via: Option<LinkId>,
    packet: &str,
) -> Result<(), Refusal> {
    let counters = &host.0.counters;
    let mut messages = Packet::read(packet, &peer.name, host.name(), &host.limits().packet)?;
    counters.packet_received(messages.len());
    peer.heard_from(via, messages.len());

    let mut for_replicas: HashMap<CompactString, Vec<String>> = HashMap::new();
    messages.retain(|message| {
        match message {
            Received::Answer(answer) => {
                if let Some(replica) = take_answer(host, peer, answer.reply_to(), answer.payload())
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
        if !relay(host, peer, &replica, &answers).await && via.is_none() {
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
            Received::Request(request) => admit(host, peer, via, request),
            Received::Refused(request, failure) => refuse(host, peer, via, &request, &failure),
            _ => {}
        }
    }
    Ok(())
}

/// Gives an answer to whoever waits for it here, or else names the replica that it is for.
fn take_answer<'a>(
    host: &Host,
    peer: &Arc<Peer>,
    reply_to: &'a str,
    payload: &Payload,
) -> Option<&'a str> {
    let taken = match ids::parse(reply_to) {
        Some(id) if id.purpose == Purpose::Notice => true,
        Some(id) if id.purpose == Purpose::Letter => {
            let taken = Report::answered(host, peer, reply_to, payload);
            // Any replica can store a final answer, but only the one with the lease can try again.
            let again = |failure: Failure| failure.is_retryable();
            if taken && host.replicas().is_clustered() && payload.failure().is_some_and(again) {
                return Some(ANY_REPLICA);
            }
            taken
        }
        Some(id) if id.replica == host.0.ids.replica() => {
            peer.end_call(id.number, Ok(payload.clone()))
        }
        Some(id) if host.replicas().is_clustered() => return Some(id.replica),
        _ => false,
    };
    if !taken {
        host.0
            .counters
            .dropped(&peer.name, DropReason::UnexpectedAnswer);
    }
    None
}

/// Passes answers on as the peer's name, a line break and a packet.
async fn relay(host: &Host, peer: &Peer, replica: &str, answers: &[String]) -> bool {
    let packet = Packet::from_messages(answers.iter().map(String::as_str));
    let note = format!("{}\n{}", peer.name, packet.as_str());
    if replica == ANY_REPLICA {
        // If this is lost, the letter is sent again after its timeout.
        _ = host.replicas().tell_others(RELAY_TOPIC, note.into()).await;
        return true;
    }
    host.replicas()
        .send_to(replica, RELAY_TOPIC, note)
        .await
        .is_ok()
}

/// Takes the answers that other replicas pass on, for as long as it runs.
pub(crate) async fn take_relayed(host: Host, mut notes: Subscription) {
    let mut limits = host.limits().packet.clone();
    // Writing an answer anew can lengthen it.
    limits.packet_bytes = usize::MAX;
    while let Some(note) = notes.next().await {
        let read = || {
            let (name, packet) = str::from_utf8(&note).ok()?.split_once('\n')?;
            let peer = host.0.peers.get(&name.parse().ok()?)?;
            let messages = Packet::read(packet, &peer.name, host.name(), &limits).ok()?;
            Some((peer, messages))
        };
        let Some((peer, messages)) = read() else {
            continue;
        };
        for message in messages {
            if let Received::Answer(answer) = message {
                take_answer(&host, &peer, answer.reply_to(), answer.payload());
            }
        }
    }
}

/// Runs a request, from a peer or from this host, if the limits allow.
pub(crate) fn admit(host: &Host, peer: &Arc<Peer>, via: Option<LinkId>, request: Request) {
    let room = || -> Result<_, Exhausted> {
        Ok((
            peer.running.take(1)?,
            peer.running_bytes.take(request.payload().as_str().len())?,
        ))
    };
    let room = match room() {
        // Looked at after the room is taken, so a shutdown either sees the request or stops it.
        Ok(_) if !peer.is_local && host.0.lifecycle.is_draining() => {
            Err(Failure::unavailable("the host is stopping"))
        }
        Ok(room) => Ok(room),
        Err(exhausted) => Err(Failure::overloaded(exhausted.to_string())),
    };
    let room = match room {
        Ok(room) => room,
        Err(failure) => return refuse(host, peer, via, &request, &failure),
    };
    let route = host.0.registry.route(request.to());
    let is_quick = |place: &usize| host.0.registry.action(*place).is_quick();
    let at_once = !peer.is_local && route.as_ref().is_ok_and(is_quick);
    let span = tracing::info_span!("request", peer = %peer.name, id = ?request.id());
    let (peer, invocation) = (
        Arc::clone(peer),
        service::Invocation::new(host.clone(), request),
    );
    let run = async move {
        let _room = room;
        let payload = match route {
            Ok(place) => service::handle(&invocation, place).await,
            Err(failure) => {
                invocation.host.0.counters.refused(failure.code());
                failure.to_payload()
            }
        };
        answer(&invocation.host, &peer, via, &invocation.request, payload).await;
    };
    let mut run = Box::pin(run.instrument(span));
    // A task costs more than a quick handler does. One that has to wait after all gets its task then.
    if !at_once || (&mut run).now_or_never().is_none() {
        host.spawn(run);
    }
}

/// An answer for a peer, ready to be queued once it has room.
struct Reply {
    json: String,
    kind: Kind,
}

impl Reply {
    /// Writes the answer, or hands it straight over if the request was local.
    fn to(host: &Host, peer: &Arc<Peer>, request: &Request, payload: Payload) -> Option<Self> {
        if peer.is_local {
            take_answer(host, peer, request.id(), &payload);
            return None;
        }
        let kind = Kind::Answer {
            payload_bytes: payload.as_str().len(),
        };
        Some(Self {
            json: request.answer(&host.0.ids.next(Purpose::Answer).1, &payload),
            kind,
        })
    }

    fn queue(self, host: &Host, peer: &Peer, via: Option<LinkId>, room: Option<Charge>) {
        match room {
            Some(room) => peer.enqueue(
                Outgoing::new(self.json, self.kind, Instant::now() + ANSWER_PATIENCE, room),
                via,
            ),
            None => host
                .0
                .counters
                .dropped(&peer.name, DropReason::Undeliverable),
        }
    }
}

fn refuse(
    host: &Host,
    peer: &Arc<Peer>,
    via: Option<LinkId>,
    request: &Request,
    failure: &Failure,
) {
    host.0.counters.refused(failure.code());
    if let Some(reply) = Reply::to(host, peer, request, failure.to_payload()) {
        let room = peer.queued.take(reply.json.len()).ok();
        reply.queue(host, peer, via, room);
    }
}

/// Queues a handler's answer. Its request counts as running until then, so a peer that takes no
/// answers soon gets no more run.
async fn answer(
    host: &Host,
    peer: &Arc<Peer>,
    via: Option<LinkId>,
    request: &Request,
    payload: Payload,
) {
    let Some(reply) = Reply::to(host, peer, request, payload) else {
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
    reply.queue(host, peer, via, room);
}
