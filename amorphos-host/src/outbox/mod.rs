//! Durable sends: messages that are stored first, and sent until they are answered. See
//! `docs/delivery.md`.

mod courier;
mod desk;
mod listing;
mod pace;
mod sending;
mod table;
mod verdicts;

use std::collections::HashMap;
use std::time::Duration;

use amorphos_core::{HostName, Payload};
use amorphos_store::{Store, sql};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::sync::{mpsc, oneshot};

pub(crate) use desk::{Desk, Report};
pub use listing::{Backlog, Entry, Filter};
pub(crate) use sending::{Letter, Parcel, post, store_parcels};
pub use sending::{Receipt, Sending};

use crate::call::read_answer;
use crate::cluster::Subscription;
use crate::{Error, ErrorKind, Host};

pub(crate) const SETTLED_TOPIC: &str = "amorphos-settled";
/// How often a replica looks in the database for what the others did or left undone.
const REPLICA_POLL: Duration = Duration::from_secs(2);
const LONE_POLL: Duration = Duration::from_secs(60);

/// Where a message that was sent durably stands.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// It has not been answered yet.
    Pending,
    /// It was answered with this payload, which is kept for 7 days.
    Answered(Payload),
    /// It is a dead letter.
    #[non_exhaustive]
    Dead {
        /// What ended it.
        reason: String,
    },
    /// No such message was sent, it was dropped, or its answer has been pruned.
    Unknown,
}

/// A host's durable messages.
#[derive(Clone, Debug)]
pub struct Outbox(pub(crate) Host);

/// The host-wide part of the outbox; each peer's part is its [`Desk`].
pub(crate) struct Mailroom {
    parcels: mpsc::UnboundedSender<Parcel>,
    /// Who waits for which message, to be told its answer or to look again.
    waiting: Mutex<HashMap<String, Vec<oneshot::Sender<Option<Payload>>>>>,
}

impl Mailroom {
    pub(crate) fn new() -> (Self, mpsc::UnboundedReceiver<Parcel>) {
        let (parcels, incoming) = mpsc::unbounded_channel();
        (
            Self {
                parcels,
                waiting: Mutex::default(),
            },
            incoming,
        )
    }

    fn tell(&self, id: &str, answer: Option<&Payload>) {
        for waiter in self.waiting.lock().remove(id).into_iter().flatten() {
            _ = waiter.send(answer.cloned());
        }
    }
}

/// A place among those who wait for one message, given up when dropped.
struct Waiter<'a> {
    mailroom: &'a Mailroom,
    id: &'a str,
    told: oneshot::Receiver<Option<Payload>>,
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.told.close();
        let mut waiting = self.mailroom.waiting.lock();
        if let Some(others) = waiting.get_mut(self.id) {
            others.retain(|other| !other.is_closed());
            if others.is_empty() {
                waiting.remove(self.id);
            }
        }
    }
}

impl Outbox {
    /// `None` if nothing durable has ever been done, so there is nothing to find.
    fn store(&self) -> Option<&Store> {
        self.0.0.storage.opened()
    }

    /// Where the message `id` stands. This works after a restart, and at any replica.
    pub async fn status(&self, id: &str) -> Result<Status, Error> {
        Ok(self.look_up(id).await?.0)
    }

    /// The status, and the answer that ended the message if one did.
    async fn look_up(&self, id: &str) -> Result<(Status, Option<Payload>), Error> {
        let query = sql("SELECT (SELECT state FROM amorphos_outbox WHERE id = $1), \
            (SELECT last_error FROM amorphos_outbox WHERE id = $1), \
            (SELECT payload FROM amorphos_receipts WHERE id = $1)");
        let Some(store) = self.store() else {
            return Ok((Status::Unknown, None));
        };
        let row = store.fetch_one(query.bind(id)).await?;
        let answer = row
            .get::<Option<String>>(2)?
            .map(|json| table::payload(&json))
            .transpose()?;
        let status = match (row.get::<Option<String>>(0)?.as_deref(), &answer) {
            (Some("dead"), _) => Status::Dead {
                reason: row.get::<Option<String>>(1)?.unwrap_or_default(),
            },
            (Some(_), _) => return Ok((Status::Pending, None)),
            (None, Some(answer)) => Status::Answered(answer.clone()),
            (None, None) => Status::Unknown,
        };
        Ok((status, answer))
    }

    /// Waits for the answer to the message `id`, for as long as that takes. This works after a
    /// restart, and at any replica. A dead letter gives an error, with the other host's failure if
    /// that is what ended it.
    pub async fn answer<A: DeserializeOwned>(&self, id: &str) -> Result<A, Error> {
        let (host, mailroom) = (&self.0, &self.0.0.mailroom);
        loop {
            let (tell, told) = oneshot::channel();
            mailroom
                .waiting
                .lock()
                .entry(id.to_owned())
                .or_default()
                .push(tell);
            let mut waiter = Waiter { mailroom, id, told };
            match self.look_up(id).await.map_err(Error::possibly_delivered)? {
                (_, Some(answer)) => return read_answer(&answer),
                (Status::Pending, _) => {}
                (status, _) => return Err(unanswered(id, status).possibly_delivered()),
            }
            let told = tokio::time::timeout(poll_interval(host), &mut waiter.told);
            match host.0.lifecycle.until_stopped(told).await {
                Some(Ok(Ok(Some(answer)))) => return read_answer(&answer),
                Some(_) => {}
                None => return Err(Error::stopped().possibly_delivered()),
            }
        }
    }
}

fn unanswered(id: &str, status: Status) -> Error {
    let Status::Dead { reason } = status else {
        return Error::new(ErrorKind::Invalid, format!("no message has the id {id:?}"));
    };
    // Nothing else ends a message without an answer.
    let kind = if reason.starts_with(table::EXPIRED) {
        ErrorKind::TimedOut
    } else {
        ErrorKind::TooLarge
    };
    Error::new(kind, format!("the message is a dead letter: {reason}"))
}

fn poll_interval(host: &Host) -> Duration {
    if host.0.storage.is_shared() {
        REPLICA_POLL
    } else {
        LONE_POLL
    }
}

/// Ends the leases and back-offs of an earlier run. Only a lone host can know that they are its own.
pub(crate) async fn recover(store: &Store) -> Result<(), amorphos_store::Error> {
    if !store.is_shared() {
        for (peer, _) in table::destinations(store).await? {
            store.execute(table::make_due(&peer)).await?;
        }
    }
    Ok(())
}

/// Starts a courier for every peer that has something due, for as long as it runs.
pub(crate) async fn watch(host: Host) {
    loop {
        if let Some(store) = host.0.storage.opened() {
            let soon = crate::clock::millis() + crate::clock::as_millis(poll_interval(&host));
            match table::destinations(store).await {
                Ok(found) => {
                    let due = found.into_iter().filter(|(_, due)| *due <= soon);
                    due.filter_map(|(peer, _)| peer.parse().ok())
                        .for_each(|peer| Desk::summon(&host, &peer));
                }
                Err(error) => tracing::debug!(%error, "cannot look for waiting messages"),
            }
        }
        tokio::time::sleep(poll_interval(&host)).await;
    }
}

/// Tells the other replicas which letters have ended: a peer's name and ids, parted by spaces.
fn tell_settled<'a>(host: &Host, peer: &HostName, ids: impl IntoIterator<Item = &'a String>) {
    let mut ids = ids.into_iter().peekable();
    if host.replicas().is_clustered() && ids.peek().is_some() {
        let note = ids.fold(peer.to_string(), |note, id| note + " " + id);
        let replicas = host.replicas().clone();
        // If this is lost, the others find out when they renew their leases.
        host.spawn(async move { _ = replicas.tell_others(SETTLED_TOPIC, note.into()).await });
    }
}

/// Hears what [`tell_settled`] says at other replicas.
pub(crate) async fn take_settled(host: Host, mut notes: Subscription) {
    while let Some(note) = notes.next().await {
        let mut words = str::from_utf8(&note).unwrap_or_default().split(' ');
        let peer = words
            .next()
            .and_then(|name| host.0.peers.get(&name.parse().ok()?));
        let ids: Vec<_> = words.map(Into::into).collect();
        ids.iter()
            .for_each(|id: &compact_str::CompactString| host.0.mailroom.tell(id, None));
        if let Some(peer) = peer {
            Report::Gone(ids, None).file(&host, &peer);
        }
    }
}
