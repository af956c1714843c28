//! Gets a push to the connection that holds its session, on whichever replica that is.
//!
//! A push is acknowledged only once it is queued. Without that, the next one could reach the holder
//! by another replica and overtake it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use amorphos::{Failure, Host};
use amorphos_bridge::{Limits, PushQueue, PushQueues, take_notes};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;

use crate::codec::Delimiter;
use crate::service::{NAME, Push, failures};

const TOPIC: &str = "sabc-inboxes";
/// How long a push for an unknown session waits for logins under way, of which it may be one.
const LOGIN_WAIT: Duration = Duration::from_secs(2);
const ACKNOWLEDGEMENT: Duration = Duration::from_secs(5);

type Outcome = Result<(), Failure>;

#[derive(Serialize, Deserialize)]
enum Note {
    Offer {
        replica: String,
        turn: u64,
        push: Push,
    },
    /// From the holder alone, with the code and reason of its refusal if it has one.
    Taken(u64, Option<(String, String)>),
}

#[derive(Clone)]
pub(crate) struct Inboxes(Arc<Shared>);

struct Shared {
    queues: PushQueues<Push>,
    delimiters: Mutex<HashMap<String, Delimiter>>,
    logins: watch::Sender<usize>,
    offered: Mutex<HashMap<u64, oneshot::Sender<Outcome>>>,
}

/// Does its work when it is dropped, even by a cancelled task.
struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// One session's pushes. Dropping it refuses any more.
pub(super) struct Inbox {
    pub(super) pushes: PushQueue<Push>,
    _listed: Box<dyn Send + Sync>,
}

impl Inboxes {
    pub(crate) fn new(limits: &Limits) -> Self {
        Self(Arc::new(Shared {
            queues: PushQueues::new(NAME, limits),
            delimiters: Mutex::default(),
            logins: watch::Sender::new(0),
            offered: Mutex::default(),
        }))
    }

    pub(crate) fn start(&self, host: &Host) {
        let inboxes = self.clone();
        take_notes(host, TOPIC, move |host, note| inboxes.take(host, note));
    }

    /// Keep this from before `connect` is called until the session's inbox is open: its first push
    /// may come before the answer does.
    pub(super) fn expect_login(&self) -> impl Send + use<'_> {
        self.0.logins.send_modify(|logins| *logins += 1);
        OnDrop(|| self.0.logins.send_modify(|logins| *logins -= 1))
    }

    pub(super) fn open(&self, session_id: &str, delimiter: Delimiter) -> Inbox {
        let (shared, id) = (Arc::clone(&self.0), session_id.to_owned());
        let pushes = shared.queues.register(&id);
        shared.delimiters.lock().insert(id.clone(), delimiter);
        let unlist = OnDrop(move || _ = shared.delimiters.lock().remove(&id));
        Inbox {
            pushes,
            _listed: Box::new(unlist),
        }
    }

    pub(crate) async fn deliver(&self, host: &Host, push: Push) -> Outcome {
        if let Some(message) = &push.message {
            message.check(usize::MAX)?;
        }
        let replicas = host.replicas();
        if !replicas.is_clustered() {
            let outcome = self.queue_after_logins(&push).await;
            return outcome.unwrap_or_else(|| Err(failures::no_such_session()));
        }
        if let Some(outcome) = self.queue(&push) {
            return outcome;
        }
        let (turn, (acknowledge, acknowledged)) = (fastrand::u64(..), oneshot::channel());
        self.0.offered.lock().insert(turn, acknowledge);
        let _forget = OnDrop(|| _ = self.0.offered.lock().remove(&turn));
        let replica = replicas.id().to_owned();
        let offer = serde_json::to_vec(&Note::Offer {
            replica,
            turn,
            push,
        });
        replicas
            .broadcast(TOPIC, offer.map_err(|_| Failure::internal())?)
            .await?;
        match timeout(ACKNOWLEDGEMENT, acknowledged).await {
            Ok(Ok(outcome)) => outcome,
            // Its replica may only be slow, so the session is not declared ended.
            _ => Err(Failure::unavailable(
                "no replica has answered for the recipient's connection",
            )),
        }
    }

    /// `None` if the session is not on this replica.
    fn queue(&self, push: &Push) -> Option<Outcome> {
        let delimiter = self.0.delimiters.lock().get(&push.session_id).cloned()?;
        if let Some(message) = &push.message
            && let Err(fault) = message.to_frame(Some("-")).encode(&delimiter)
        {
            let reason = format!("the recipient cannot be sent this: {fault}");
            return Some(Err(Failure::invalid_payload(reason)));
        }
        let queued = self.0.queues.push_here(&push.session_id, push) > 0;
        Some(queued.then_some(()).ok_or_else(failures::no_such_session))
    }

    async fn queue_after_logins(&self, push: &Push) -> Option<Outcome> {
        let mut logins = self.0.logins.subscribe();
        let settled = |logins: &usize| {
            *logins == 0 || self.0.delimiters.lock().contains_key(&push.session_id)
        };
        drop(timeout(LOGIN_WAIT, logins.wait_for(settled)).await);
        self.queue(push)
    }

    fn take(&self, host: &Host, note: Note) {
        match note {
            Note::Offer {
                replica,
                turn,
                push,
            } => {
                let (inboxes, replicas) = (self.clone(), host.replicas().clone());
                host.spawn(async move {
                    let Some(outcome) = inboxes.queue_after_logins(&push).await else {
                        return;
                    };
                    let refusal = outcome
                        .err()
                        .map(|failure| (failure.code().into(), failure.reason().into()));
                    if let Ok(note) = serde_json::to_vec(&Note::Taken(turn, refusal)) {
                        _ = replicas.send_to(&replica, TOPIC, note).await;
                    }
                });
            }
            Note::Taken(turn, refusal) => {
                if let Some(waiting) = self.0.offered.lock().remove(&turn) {
                    let refused =
                        |(code, reason): (String, String)| Err(Failure::new(code, reason));
                    _ = waiting.send(refusal.map_or(Ok(()), refused));
                }
            }
        }
    }
}
