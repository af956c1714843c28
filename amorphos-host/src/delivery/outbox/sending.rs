//! A durable send, from its options to its receipt. What is refused is not stored in part.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use amorphos_store::Transaction;
use tokio::sync::oneshot;

use super::keys::Keys;
use super::storing::{self, Batch};
use super::{NewMessage, Outbox};
use crate::base::ids::Purpose;
use crate::base::{Error, ErrorKind, clock, opaque_debug};
use crate::delivery::handler::refuse_inside_transaction;
use crate::delivery::{Draft, RunningHandler};

const KEY_BYTES: usize = 512;

/// A message that is stored when this is awaited. One from [`Context::send`](crate::Context::send) is
/// then added to the handler's commit.
#[must_use = "a message is stored only when this is awaited"]
pub struct Sending {
    outbox: Outbox,
    draft: Result<Draft, Error>,
    order_key: Option<String>,
    idempotency_key: Option<String>,
    delay: Duration,
    with_answer_of: Option<Arc<dyn RunningHandler>>,
}

/// Names a stored message. Keep the id to ask the [`Outbox`] for its answer later.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Receipt(pub(super) String);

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

opaque_debug!(Sending);

impl Sending {
    pub(crate) fn new(
        outbox: Outbox,
        draft: Result<Draft, Error>,
        with_answer_of: Option<Arc<dyn RunningHandler>>,
    ) -> Self {
        Self {
            outbox,
            draft,
            order_key: None,
            idempotency_key: None,
            delay: Duration::ZERO,
            with_answer_of,
        }
    }

    /// Messages to one host that share a key, of up to 512 bytes, take effect in the order in which
    /// they were stored. One that is retried holds up those behind it, so use as narrow a key as you
    /// can. A dead letter releases them.
    pub fn order_key(mut self, key: impl Into<String>) -> Self {
        self.order_key = Some(key.into());
        self
    }

    /// Makes it safe to repeat this send, as after a crash or a timeout. For 7 days, a send with the
    /// same key gives the same receipt and stores nothing. One with other content or options fails
    /// with the [code](Error::code) `idempotency-conflict`. A key has 1 to 512 bytes, and all sends
    /// of a host share one set of keys.
    pub fn idempotency_key(mut self, key: impl Into<String>) -> Self {
        self.idempotency_key = Some(key.into());
        self
    }

    /// Stores the message now, and sends it after `delay`, which may be up to a year. Messages behind
    /// it under its order key wait too.
    pub fn after(mut self, delay: Duration) -> Self {
        self.delay = delay;
        self
    }

    /// Names `service` as the sender, for a host that serves a request only from a certain one.
    pub fn from_service(mut self, service: &str) -> Self {
        self.draft = self.draft.and_then(|draft| draft.sent_by(service));
        self
    }

    /// Adds the message to a transaction on the host's [store](crate::Host::store). It is sent if
    /// that commits, and never otherwise. On PostgreSQL a send with a key takes a lock until then, which
    /// other such sends wait for, so make it the last thing before the commit.
    ///
    /// ```
    /// # use amorphos_store::sql;
    /// # async fn example(host: amorphos_host::Host) -> Result<(), amorphos_host::Error> {
    /// let mut transaction = host.store().await?.begin().await?;
    /// transaction.execute(sql("UPDATE orders SET paid = 1 WHERE id = 7")).await?;
    /// let order = serde_json::json!({"order": 7});
    /// host.send("b.example/stock/shelves/pick", &order).within(&mut transaction).await?;
    /// transaction.commit().await?;
    /// # Ok(()) }
    /// ```
    pub async fn within(self, transaction: &mut Transaction) -> Result<Receipt, Error> {
        let outbox = self.outbox.clone();
        let mut ids = outbox.write(transaction, vec![self.finish()?]).await?;
        Ok(Receipt(ids.remove(0)))
    }

    fn finish(self) -> Result<NewMessage, Error> {
        let refuse = |kind, message: &str| Err(Error::new(kind, message));
        if self.with_answer_of.is_some() {
            return refuse(
                ErrorKind::Invalid,
                "what `Context::send` gives is stored with the handler's answer: await it",
            );
        }
        for (what, key) in [
            ("an order key", &self.order_key),
            ("an idempotency key", &self.idempotency_key),
        ] {
            if key.as_ref().is_some_and(|key| key.len() > KEY_BYTES) {
                return refuse(
                    ErrorKind::TooLarge,
                    &format!("{what} has {KEY_BYTES} bytes at most"),
                );
            }
        }
        if self.idempotency_key.as_deref() == Some("") {
            return refuse(ErrorKind::Invalid, "an idempotency key must not be empty");
        }
        if self.delay > clock::YEAR {
            return refuse(
                ErrorKind::Invalid,
                "a send may be delayed by a year at most",
            );
        }
        let (_, request) = self.outbox.requests.finish(self.draft?, Purpose::Stored)?;
        let policy = self.outbox.requests.policies.of(request.to().protocol());
        let mut guards = policy.outbox_guards.iter();
        guards
            .try_for_each(|guard| guard(&request))
            .map_err(Error::unsendable)?;
        Ok(NewMessage {
            request,
            order_key: self.order_key,
            idempotency_key: self.idempotency_key,
            batch_length: 1,
            delay: self.delay,
            lifetime: policy.retransmission.give_up_after,
        })
    }
}

impl IntoFuture for Sending {
    type Output = Result<Receipt, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(mut self) -> Self::IntoFuture {
        Box::pin(async move {
            let (outbox, handler) = (self.outbox.clone(), self.with_answer_of.take());
            let batch = vec![self.finish()?];
            match handler {
                Some(handler) => outbox
                    .store_with_answer(batch, &*handler)
                    .await
                    .map(Receipt),
                None => Ok(outbox.store_batch(batch).await?.remove(0)),
            }
        })
    }
}

impl Outbox {
    /// Stores messages from [`Host::send`](crate::Host::send) in one commit and in this order: all of
    /// them, or none.
    pub async fn send_all(
        &self,
        messages: impl IntoIterator<Item = Sending>,
    ) -> Result<Vec<Receipt>, Error> {
        let messages = messages.into_iter().map(Sending::finish);
        self.store_batch(messages.collect::<Result<_, _>>()?).await
    }

    /// Like [`send_all`](Self::send_all), under one [idempotency key](Sending::idempotency_key) in
    /// place of the messages' own. A repeat must have the same messages, no more and no fewer.
    pub async fn send_all_once(
        &self,
        key: &str,
        messages: impl IntoIterator<Item = Sending>,
    ) -> Result<Vec<Receipt>, Error> {
        let finish = |message: Sending| message.idempotency_key(key).finish();
        let mut messages = messages
            .into_iter()
            .map(finish)
            .collect::<Result<Vec<_>, _>>()?;
        let length = messages.len();
        for (place, message) in messages.iter_mut().enumerate() {
            message.batch_length = length;
            if place > 0 {
                message.idempotency_key = Some(format!("{key}\0{place}"));
            }
        }
        self.store_batch(messages).await
    }

    /// Writes messages within `transaction`, and gives their ids.
    pub(crate) async fn write(
        &self,
        transaction: &mut Transaction,
        messages: Vec<NewMessage>,
    ) -> Result<Vec<String>, Error> {
        storing::write(&self.senders, transaction, vec![messages])
            .await?
            .remove(0)
    }

    /// The receipt is wanted before the commit, so a key is looked up now as well as then.
    async fn store_with_answer(
        &self,
        mut batch: Vec<NewMessage>,
        handler: &dyn RunningHandler,
    ) -> Result<String, Error> {
        let mut keys = Keys::default();
        if let (Some(query), Some(store)) = (Keys::query(batch.iter()), self.store()) {
            keys = Keys::read(store.fetch_all(query).await?)?;
        }
        let mut ids = keys.sift(&mut batch)?;
        match batch.pop() {
            Some(message) => handler.send_with_answer(message),
            None => Ok(ids.remove(0)),
        }
    }

    async fn store_batch(&self, messages: Vec<NewMessage>) -> Result<Vec<Receipt>, Error> {
        refuse_inside_transaction(
            "store a message apart from its answer",
            "use `Context::send`",
        )?;
        let (done, stored) = oneshot::channel();
        self.batches
            .send(Batch(messages, done))
            .map_err(|_| Error::stopped())?;
        let ids = stored
            .await
            .map_err(|_| Error::stopped().possibly_delivered())??;
        Ok(ids.into_iter().map(Receipt).collect())
    }
}
