//! Brings each pull and close to the replica that runs its stream. A lost note costs only time,
//! since the reader pulls again.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{Failure, HostName, Payload};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::buffer::Written;
use super::table::{Table, unknown_stream};
use super::wire::{Close, LONGEST_HOLD, Pull};
use crate::base::ids::Purpose;
use crate::rpc::Engine;

const TOPIC: &str = "amorphos-streams";
const PATIENCE: Duration = LONGEST_HOLD.saturating_mul(2);

#[derive(Serialize, Deserialize)]
enum Note {
    /// The replica that asks, its number for this pull, and the reader.
    Pull(String, u64, HostName, Pull),
    /// The number of a pull, and its part or failure.
    Answer(u64, Result<Written, Payload>),
    Close(HostName, Close),
}

impl Note {
    fn json(&self) -> String {
        serde_json::to_string(self).expect("a note has no map with odd keys")
    }
}

pub(super) struct Relay {
    engine: Arc<Engine>,
    table: Arc<Table>,
    /// The pulls that other replicas have yet to answer, by number.
    waiting: Mutex<HashMap<u64, oneshot::Sender<Result<Written, Payload>>>>,
}

impl Relay {
    pub(super) fn start(engine: Arc<Engine>, table: Arc<Table>) -> Arc<Self> {
        let relay = Arc::new(Self {
            engine,
            table,
            waiting: Mutex::default(),
        });
        let taker = relay.clone();
        relay.engine.replicas.on_note(TOPIC, move |note| {
            if let Ok(note) = serde_json::from_slice(note) {
                taker.take(note);
            }
        });
        relay
    }

    pub(super) async fn pull(&self, reader: &HostName, pull: Pull) -> Result<Written, Failure> {
        let Engine { replicas, ids, .. } = &*self.engine;
        let is_elsewhere = |replica: &String| replicas.is_clustered() && replica != replicas.id();
        let Some(replica) = pull.replica.clone().filter(is_elsewhere) else {
            return self.table.pull(reader, pull).await;
        };
        let ((number, _), (reply, answer)) = (ids.next(Purpose::Call), oneshot::channel());
        self.waiting.lock().insert(number, reply);
        let note = Note::Pull(replicas.id().into(), number, reader.clone(), pull);
        let ask = async {
            replicas.send_to(&replica, TOPIC, note.json()).await.ok()?;
            answer.await.ok()
        };
        let answer = timeout(PATIENCE, ask).await.ok().flatten();
        self.waiting.lock().remove(&number);
        let silent = || Failure::unavailable("the replica that runs the stream does not answer");
        let answer = answer.ok_or_else(silent)?;
        answer.map_err(|failure| failure.failure().unwrap_or_else(unknown_stream))
    }

    /// A reader that closes a stream before it has opened cannot know the replica, so all are told.
    pub(super) fn close(&self, reader: &HostName, close: Close) {
        match self.table.find(reader, &close.id) {
            Some(stream) => stream.closed.cancel(),
            None => {
                let note = Note::Close(reader.clone(), close);
                self.engine.replicas.tell_others(TOPIC, note.json());
            }
        }
    }

    fn take(&self, note: Note) {
        match note {
            Note::Pull(asker, number, reader, pull) => {
                let (table, replicas) = (self.table.clone(), self.engine.replicas.clone());
                self.engine.tasks.spawn(async move {
                    let part = table.pull(&reader, pull).await;
                    let answer = Note::Answer(number, part.map_err(|failure| failure.to_payload()));
                    _ = replicas.send_to(&asker, TOPIC, answer.json()).await;
                });
            }
            Note::Answer(number, answer) => {
                if let Some(reply) = self.waiting.lock().remove(&number) {
                    _ = reply.send(answer);
                }
            }
            Note::Close(reader, close) => {
                if let Some(stream) = self.table.find(&reader, &close.id) {
                    stream.closed.cancel();
                }
            }
        }
    }
}
