//! Gives each answer to whoever waits for it, at this replica or another. Only the peer that was
//! asked can answer.

use std::sync::Arc;

use amorphos_core::{DropReason, HostName, Packet, PacketLimits, Payload, Received};

use super::outbox::Senders;
use crate::base::Counters;
use crate::base::ids::{self, Purpose};
use crate::cluster::Replicas;
use crate::peer::{Peer, Peers};

/// Stands for the id of a replica, where it is not known which one an answer is for.
const ANY_REPLICA: &str = "";
const RELAY_TOPIC: &str = "amorphos-answers";

pub(crate) struct Answers {
    pub(crate) senders: Senders,
    pub(crate) replicas: Replicas,
    pub(crate) counters: Arc<Counters>,
}

impl Answers {
    /// Gives an answer to whoever waits for it here, or else names the replica that it is for.
    pub(crate) fn take<'a>(
        &self,
        peer: &Arc<Peer>,
        reply_to: &'a str,
        payload: &Payload,
    ) -> Option<&'a str> {
        let taken = match ids::parse(reply_to) {
            Some(id) if id.purpose == Purpose::Notice => true,
            Some(id) if id.purpose == Purpose::Stored => {
                let taken = self.senders.answered(peer, reply_to, payload);
                // Any replica can store an answer, but the one with the lease acts on a failure.

                if taken && self.replicas.is_clustered() && payload.failure().is_some() {
                    return Some(ANY_REPLICA);
                }
                taken
            }
            Some(id) if id.replica == self.replicas.id() => {
                peer.end_call(id.number, Ok(payload.clone()))
            }
            Some(id) if self.replicas.is_clustered() => return Some(id.replica),
            _ => false,
        };
        if !taken {
            self.counters
                .dropped(&peer.name, DropReason::UnexpectedAnswer);
        }
        None
    }

    /// Passes answers on as the peer's name, a line break and a packet.
    pub(crate) async fn relay(&self, peer: &Peer, replica: &str, answers: &[String]) -> bool {
        let packet = Packet::from_messages(answers.iter().map(String::as_str));
        let note = format!("{}\n{}", peer.name, packet.as_str());
        if replica == ANY_REPLICA {
            // If this is lost, the message is sent again after its timeout.
            _ = self.replicas.tell_others(RELAY_TOPIC, note.into()).await;
            return true;
        }
        self.replicas
            .send_to(replica, RELAY_TOPIC, note)
            .await
            .is_ok()
    }

    /// Takes the answers that other replicas pass on from now, for as long as it runs.
    pub(crate) fn take_relayed(
        self: Arc<Self>,
        us: HostName,
        peers: Arc<Peers>,
        mut limits: PacketLimits,
    ) -> impl Future<Output = ()> {
        let mut notes = self.replicas.subscribe(RELAY_TOPIC);
        // Writing an answer anew can lengthen it.
        limits.packet_bytes = usize::MAX;
        async move {
            while let Some(note) = notes.next().await {
                let read = || {
                    let (name, packet) = str::from_utf8(&note).ok()?.split_once('\n')?;
                    let peer = peers.get(&name.parse().ok()?)?;
                    let messages = Packet::read(packet, &peer.name, &us, &limits).ok()?;
                    Some((peer, messages))
                };
                let Some((peer, messages)) = read() else {
                    continue;
                };
                for message in messages {
                    if let Received::Answer(answer) = message {
                        self.take(&peer, answer.reply_to(), answer.payload());
                    }
                }
            }
        }
    }
}
