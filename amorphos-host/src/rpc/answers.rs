//! Gives each answer to whoever waits for it, at this replica or another. Only the peer that was
//! asked can answer.

use std::sync::Arc;

use amorphos_core::{DropReason, Packet, Payload, Received};

use super::Engine;
use crate::base::ids::{self, Purpose};
use crate::peer::Peer;

/// Stands for the id of a replica, where it is not known which one an answer is for.
const ANY_REPLICA: &str = "";
const RELAY_TOPIC: &str = "amorphos-answers";

/// Takes the answer to the stored message with this id, and says whether it did.
pub(crate) type TakeStored = Box<dyn Fn(&Arc<Peer>, &str, &Payload) -> bool + Send + Sync>;

pub(super) struct Answers {
    pub(super) engine: Arc<Engine>,
    pub(super) take_stored: Option<TakeStored>,
}

impl Answers {
    /// Gives an answer to whoever waits for it here, or else names the replica that it is for.
    pub(super) fn take<'a>(
        &self,
        peer: &Arc<Peer>,
        reply_to: &'a str,
        payload: &Payload,
    ) -> Option<&'a str> {
        let taken = match ids::parse(reply_to) {
            Some(id) if id.purpose == Purpose::Notice => true,
            Some(id) if id.purpose == Purpose::Stored => {
                let taken = self
                    .take_stored
                    .as_ref()
                    .is_some_and(|take| take(peer, reply_to, payload));
                // Any replica can store an answer, but the one with the lease acts on a failure.
                if taken && self.engine.replicas.is_clustered() && payload.failure().is_some() {
                    return Some(ANY_REPLICA);
                }
                taken
            }
            Some(id) if id.replica == self.engine.replicas.id() => {
                peer.end_call(id.number, Ok(payload.clone()))
            }
            Some(id) if self.engine.replicas.is_clustered() => return Some(id.replica),
            _ => false,
        };
        if !taken {
            self.engine
                .counters
                .dropped(&peer.name, DropReason::UnexpectedAnswer);
        }
        None
    }

    /// Passes answers on as the peer's name, a line break and a packet.
    pub(super) async fn relay(&self, peer: &Peer, replica: &str, answers: &[String]) -> bool {
        let packet = Packet::from_messages(answers.iter().map(String::as_str));
        let note = format!("{}\n{}", peer.name, packet.as_str());
        if replica == ANY_REPLICA {
            // If this is lost, the message is sent again after its timeout.
            self.engine.replicas.tell_others(RELAY_TOPIC, note);
            return true;
        }
        self.engine
            .replicas
            .send_to(replica, RELAY_TOPIC, note)
            .await
            .is_ok()
    }

    /// From now on, takes the answers that other replicas pass on.
    pub(super) fn take_relayed(self: &Arc<Self>) {
        let (answers, mut limits) = (Arc::clone(self), self.engine.limits.packet.clone());
        // Writing an answer anew can lengthen it.
        limits.packet_bytes = usize::MAX;
        let take = move |note: &[u8]| {
            let Engine {
                name: us, peers, ..
            } = &*answers.engine;
            let (name, packet) = str::from_utf8(note).ok()?.split_once('\n')?;
            let peer = peers.get(&name.parse().ok()?)?;
            for message in Packet::read(packet, &peer.name, us, &limits).ok()? {
                if let Received::Answer(answer) = message {
                    answers.take(&peer, answer.reply_to(), answer.payload());
                }
            }
            Some(())
        };
        self.engine
            .replicas
            .on_note(RELAY_TOPIC, move |note| _ = take(note));
    }
}
