//! A durable send, from its options to its receipt. What is refused is not stored in part.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::Failure;
use amorphos_store::Transaction;
use async_trait::async_trait;
use serde::Serialize;
use tokio::sync::oneshot;

use super::keys::Keys;
use super::storing::{self, Batch};
use super::{NewMessage, Outbox, table};
use crate::base::ids::Purpose;
use crate::base::{Error, ErrorKind, clock, opaque_debug};
use crate::features::durable::{Staged, Work};
use crate::rpc::{Context, Destination, Draft, Host, Invocation, refuse_inside_transaction};

const KEY_BYTES: usize = 512;

impl Host {
    /// Stores a request, and sends it until it is answered, through crashes at either end. Awaiting
    /// this ends once the request is on disk; the [`outbox`](Self::outbox) has its answer later.
    /// In a handler that has begun its transaction this fails: use [`Context::send`](crate::Context::send).
    ///
    /// ```no_run
    /// # use serde_json::{Value, json};
    /// # async fn example(host: amorphos_host::Host) -> Result<(), amorphos_host::Error> {
    /// let post = json!({"text": "hello"});
    /// let receipt = host.send("b.example/example/repository/post-example", &post).await?;
    /// let answer: Value = host.outbox().answer(receipt.id()).await?;
    /// # Ok(()) }
    /// ```
    pub fn send<Q: Serialize + ?Sized>(&self, to: impl Destination<Q>, request: &Q) -> Sending {
        Sending::new(
            self.outbox(),
            Draft::new(self.name(), None, to, request),
            None,
        )
    }
}

impl<S> Context<S> {
    /// Like [`Host::send`], but the message is stored in one commit with the handler's writes and
    /// answer, and not at all if the handler fails.
    pub fn send<Q: Serialize + ?Sized>(&self, to: impl Destination<Q>, request: &Q) -> Sending {
        Sending::new(
            self.host().outbox(),
            self.draft(to, request),
            Some(self.invocation.clone()),
        )
    }
}

/// A message that is stored when this is awaited. One from [`Context::send`](crate::Context::send) is
/// then added to the handler's commit.
#[must_use = "a message is stored only when this is awaited"]
pub struct Sending {
    outbox: Outbox,
    draft: Result<Draft, Error>,
    order_key: Option<String>,
    idempotency_key: Option<String>,
    delay: Duration,
    with_answer_of: Option<Arc<Invocation>>,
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
    fn new(
        outbox: Outbox,
        draft: Result<Draft, Error>,
        with_answer_of: Option<Arc<Invocation>>,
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
    /// that commits, and never otherwise. On PostgreSQL a send with an order key or an idempotency key
    /// takes a lock until then, which other such sends wait for. So put the sends, in any order, after
    /// the transaction's own statements.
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
        let (outbox, message) = (self.outbox.clone(), self.finish()?);
        if message.order_key.is_some() {
            // The application may go on to add any other send.
            table::lock_keys(transaction).await?;
        }
        let mut ids = outbox.write(transaction, vec![message]).await?;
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
        let (_, request) = self.outbox.engine().finish(self.draft?, Purpose::Stored)?;
        let policy = self.outbox.policy(request.to());
        let mut guards = policy.guards.iter();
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
                Some(handler) => outbox.store_with_answer(batch, &handler).await.map(Receipt),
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
    pub(super) async fn write(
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
        handler: &Invocation,
    ) -> Result<String, Error> {
        let mut keys = Keys::default();
        if let (Some(query), Some(store)) = (Keys::query(batch.iter()), self.store()) {
            keys = Keys::read(store.fetch_all(query).await?)?;
        }
        let mut ids = keys.sift(&mut batch)?;
        match batch.pop() {
            Some(message) => Work::with_staged(handler, |sends: &mut Sends| sends.add(message))
                .ok_or_else(|| {
                    Error::new(
                        ErrorKind::Invalid,
                        "the handler has returned; send through `Context::host` instead",
                    )
                }),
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

/// What a handler has sent, until its commit.
#[derive(Default)]
struct Sends(Vec<NewMessage>);

impl Sends {
    /// Gives the message's id, or that of an earlier one which it repeats.
    fn add(&mut self, message: NewMessage) -> String {
        // Most have no key, and need no search.
        if message.has_key()
            && let Some(earlier) = self.0.iter().find(|earlier| message.repeats(earlier))
        {
            return earlier.id().to_owned();
        }
        let id = message.id().to_owned();
        self.0.push(message);
        id
    }
}

#[async_trait]
impl Staged for Sends {
    async fn write(
        self: Box<Self>,
        host: &Host,
        transaction: &mut Transaction,
    ) -> Result<(), Failure> {
        let promised: Vec<_> = self.0.iter().map(|sent| sent.id().to_owned()).collect();
        match host.outbox().write(transaction, self.0).await? == promised {
            true => Ok(()),
            false => Err(Failure::unavailable(
                "another request used the same idempotency key at the same time",
            )),
        }
    }
}
