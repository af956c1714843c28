//! The outbox as applications hold it, and where a message in it stands. The database decides, so
//! the answer is the same after a restart and at any replica.

use std::fmt;

use amorphos_core::{Address, HostName, Payload};
use amorphos_store::{Store, sql};
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;

use super::policy::Policy;
use super::storing::{self, Batch};
use super::{Senders, table};
use crate::base::{Error, ErrorKind};
use crate::rpc::{Engine, Host, read_answer};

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
#[derive(Clone)]
pub struct Outbox {
    pub(super) senders: Senders,
    pub(super) batches: mpsc::UnboundedSender<Batch>,
}

impl fmt::Debug for Outbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Outbox").field(&self.engine().name).finish()
    }
}

impl Host {
    /// The messages given to [`send`](Self::send), and their answers.
    pub fn outbox(&self) -> Outbox {
        self.part::<Outbox>().clone()
    }
}

impl Outbox {
    pub(super) fn start(senders: Senders) -> Self {
        let (batches, incoming) = mpsc::unbounded_channel();
        let store = storing::store_batches(senders.clone(), incoming);
        senders.parts.engine.tasks.spawn(store);
        Self { senders, batches }
    }

    pub(super) fn engine(&self) -> &Engine {
        &self.senders.parts.engine
    }

    pub(super) fn policy(&self, to: &Address) -> &Policy {
        self.senders.parts.policies.of(to.protocol())
    }

    /// Ends the back-offs of the peers that `picks` says.
    pub(crate) fn hurry(&self, picks: impl Fn(&HostName) -> bool) {
        self.senders.hurry(picks);
    }

    /// `None` if nothing durable has ever been done, so there is nothing to find.
    pub(super) fn store(&self) -> Option<&Store> {
        self.senders.parts.storage.opened()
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
        let parts = &self.senders.parts;
        loop {
            let mut waiter = parts.waiters.add(id);
            match self.look_up(id).await.map_err(Error::possibly_delivered)? {
                (_, Some(answer)) => return read_answer(&answer, false),
                (Status::Pending, _) => {}
                (status, _) => return Err(unanswered(id, status).possibly_delivered()),
            }
            let told = tokio::time::timeout(parts.storage.poll_interval(), &mut waiter.told);
            match parts.engine.tasks.until_stopped(told).await {
                Some(Ok(Ok(Some(answer)))) => return read_answer(&answer, false),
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
    } else if reason.contains("this host was renamed") {
        ErrorKind::Unavailable
    } else {
        ErrorKind::TooLarge
    };
    Error::new(kind, format!("the message is a dead letter: {reason}"))
}
