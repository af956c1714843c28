use std::collections::BTreeMap;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;

use amorphos_core::{HostName, Request};
use amorphos_store::Transaction;
use tokio::sync::{mpsc, oneshot};

use super::{Desk, Outbox, table};
use crate::call::Draft;
use crate::ids::Purpose;
use crate::service::{Invocation, refuse_inside_transaction};
use crate::{Error, ErrorKind, Host, clock};

const ORDER_KEY_BYTES: usize = 512;
/// Sends that wait together are stored together, up to this many.
const MOST_PER_COMMIT: usize = 512;

/// A request that is ready for the outbox.
pub(crate) struct Letter {
    pub(super) request: Request,
    pub(super) order_key: Option<String>,
    pub(super) lifetime_millis: i64,
}

/// Letters that are stored all or not at all, and who waits for that.
pub(crate) struct Parcel(Vec<Letter>, oneshot::Sender<Result<(), Error>>);

/// A message that is stored when this is awaited. One from [`Context::send`](crate::Context::send) is
/// then added to the handler's commit.
#[must_use = "a message is stored only when this is awaited"]
pub struct Sending {
    host: Host,
    draft: Result<Draft, Error>,
    order_key: Option<String>,
    with_answer_of: Option<Arc<Invocation>>,
}

/// Names a stored message. Keep the id to ask the [`Outbox`] for its answer later.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Receipt(String);

impl Receipt {
    /// The message's id.
    pub fn id(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Sending {
    pub(crate) fn new(
        host: &Host,
        draft: Result<Draft, Error>,
        with_answer_of: Option<Arc<Invocation>>,
    ) -> Self {
        Self {
            host: host.clone(),
            draft,
            order_key: None,
            with_answer_of,
        }
    }

    /// Messages to one host that share a key, of up to 512 bytes, take effect in the order in which
    /// they were stored. Each waits for the answer to the one before, so use as narrow a key as you
    /// can. A dead letter releases those behind it.
    pub fn order_key(mut self, key: impl Into<String>) -> Self {
        self.order_key = Some(key.into());
        self
    }

    fn seal(self) -> Result<Letter, Error> {
        if self.with_answer_of.is_some() {
            return Err(Error::new(
                ErrorKind::Invalid,
                "what `Context::send` gives is stored with the handler's answer: await it",
            ));
        }
        if self
            .order_key
            .as_ref()
            .is_some_and(|key| key.len() > ORDER_KEY_BYTES)
        {
            return Err(Error::new(
                ErrorKind::TooLarge,
                format!("an order key has {ORDER_KEY_BYTES} bytes at most"),
            ));
        }
        let (_, request) = self.draft?.finish(&self.host, Purpose::Letter)?;
        self.host
            .0
            .registry
            .check_storable(&request)
            .map_err(Error::unsendable)?;
        let (_, strategy) = self.host.0.registry.timing(request.to().protocol());
        Ok(Letter {
            request,
            order_key: self.order_key,
            lifetime_millis: clock::as_millis(strategy.give_up_after),
        })
    }
}

impl Letter {
    fn receipt(&self) -> Receipt {
        Receipt(self.request.id().to_owned())
    }
}

impl IntoFuture for Sending {
    type Output = Result<Receipt, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(mut self) -> Self::IntoFuture {
        Box::pin(async move {
            let (outbox, invocation) = (self.host.outbox(), self.with_answer_of.take());
            let letter = self.seal()?;
            let receipt = letter.receipt();
            match invocation {
                Some(invocation) => invocation.enclose(letter)?,
                None => outbox.deposit(vec![letter]).await?,
            }
            Ok(receipt)
        })
    }
}

impl Outbox {
    /// Stores messages from [`Host::send`] in one commit and in this order: all of them, or none.
    pub async fn send_all(
        &self,
        messages: impl IntoIterator<Item = Sending>,
    ) -> Result<Vec<Receipt>, Error> {
        let letters = messages
            .into_iter()
            .map(Sending::seal)
            .collect::<Result<Vec<_>, _>>()?;
        let receipts = letters.iter().map(Letter::receipt).collect();
        self.deposit(letters).await?;
        Ok(receipts)
    }

    async fn deposit(&self, letters: Vec<Letter>) -> Result<(), Error> {
        refuse_inside_transaction(
            "store a message apart from its answer",
            "use `Context::send`",
        )?;
        let (done, stored) = oneshot::channel();
        self.0
            .0
            .mailroom
            .parcels
            .send(Parcel(letters, done))
            .map_err(|_| Error::stopped())?;
        stored
            .await
            .unwrap_or_else(|_| Err(Error::stopped().possibly_delivered()))
    }
}

/// Stores what [`Host::send`] is given, for as long as it runs.
pub(crate) async fn store_parcels(host: Host, mut incoming: mpsc::UnboundedReceiver<Parcel>) {
    let mut parcels = Vec::new();
    while incoming.recv_many(&mut parcels, MOST_PER_COMMIT).await > 0 {
        let (letters, senders): (Vec<_>, Vec<_>) = parcels
            .drain(..)
            .map(|Parcel(letters, done)| (letters, done))
            .unzip();
        let letters: Vec<_> = letters.into_iter().flatten().collect();
        let store = async {
            let mut transaction = host.store().await?.begin().await?;
            let posted = post(&mut transaction, &letters).await?;
            transaction.commit().await.map_err(|error| match error {
                // The commit may have gone through with only its acknowledgement lost.
                amorphos_store::Error::Unreachable { .. } => {
                    Error::from(error).possibly_delivered()
                }
                error => error.into(),
            })?;
            posted.announce(&host);
            Ok(())
        };
        let outcome = store.await;
        senders
            .into_iter()
            .for_each(|done| _ = done.send(outcome.clone()));
    }
}

/// Letters that are written but not yet committed.
#[must_use]
pub(crate) struct Posted {
    destinations: Vec<HostName>,
    letters: usize,
}

/// Writes letters to the outbox within `transaction`.
pub(crate) async fn post(
    transaction: &mut Transaction,
    letters: &[Letter],
) -> Result<Posted, amorphos_store::Error> {
    // In order of name, so that two transactions never wait for each other's locks.
    let mut by_peer: BTreeMap<&HostName, Vec<&Letter>> = BTreeMap::new();
    for letter in letters {
        by_peer
            .entry(letter.request.to().host())
            .or_default()
            .push(letter);
    }
    for (peer, letters) in &by_peer {
        table::insert(transaction, peer, letters).await?;
    }
    Ok(Posted {
        destinations: by_peer.into_keys().cloned().collect(),
        letters: letters.len(),
    })
}

impl Posted {
    /// To be called after the commit.
    pub(crate) fn announce(self, host: &Host) {
        host.0.counters.stored(self.letters);
        self.destinations
            .iter()
            .for_each(|peer| Desk::summon(host, peer));
    }
}
