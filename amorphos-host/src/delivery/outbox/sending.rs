//! A durable send, from its options to its receipt. What is refused is not stored in part.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;

use amorphos_store::Transaction;
use tokio::sync::oneshot;

use super::storing::{self, Batch};
use super::{NewMessage, Outbox};
use crate::base::ids::Purpose;
use crate::base::{Error, ErrorKind, clock, opaque_debug};
use crate::delivery::handler::refuse_inside_transaction;
use crate::delivery::{Draft, RunningHandler};

const ORDER_KEY_BYTES: usize = 512;

/// A message that is stored when this is awaited. One from [`Context::send`](crate::Context::send) is
/// then added to the handler's commit.
#[must_use = "a message is stored only when this is awaited"]
pub struct Sending {
    outbox: Outbox,
    draft: Result<Draft, Error>,
    order_key: Option<String>,
    with_answer_of: Option<Arc<dyn RunningHandler>>,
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

    fn finish(self) -> Result<NewMessage, Error> {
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
        let (_, request) = self.outbox.requests.finish(self.draft?, Purpose::Stored)?;
        let policy = self.outbox.requests.policies.of(request.to().protocol());
        let mut guards = policy.outbox_guards.iter();
        guards
            .try_for_each(|guard| guard(&request))
            .map_err(Error::unsendable)?;
        Ok(NewMessage {
            request,
            order_key: self.order_key,
            lifetime_millis: clock::as_millis(policy.retransmission.give_up_after),
        })
    }
}

impl NewMessage {
    fn receipt(&self) -> Receipt {
        Receipt(self.request.id().to_owned())
    }
}

impl IntoFuture for Sending {
    type Output = Result<Receipt, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(mut self) -> Self::IntoFuture {
        Box::pin(async move {
            let (outbox, handler) = (self.outbox.clone(), self.with_answer_of.take());
            let message = self.finish()?;
            let receipt = message.receipt();
            match handler {
                Some(handler) => handler.send_with_answer(message)?,
                None => outbox.store_batch(vec![message]).await?,
            }
            Ok(receipt)
        })
    }
}

impl Outbox {
    /// Stores messages from [`Host::send`](crate::Host::send) in one commit and in this order: all of them, or none.
    pub async fn send_all(
        &self,
        messages: impl IntoIterator<Item = Sending>,
    ) -> Result<Vec<Receipt>, Error> {
        let messages = messages
            .into_iter()
            .map(Sending::finish)
            .collect::<Result<Vec<_>, _>>()?;
        let receipts = messages.iter().map(NewMessage::receipt).collect();
        self.store_batch(messages).await?;
        Ok(receipts)
    }

    /// Writes messages within `transaction`. Call what this returns after the commit.
    pub(crate) async fn write(
        &self,
        transaction: &mut Transaction,
        messages: &[NewMessage],
    ) -> Result<impl FnOnce() + use<>, amorphos_store::Error> {
        storing::write(&self.senders, transaction, messages).await
    }

    async fn store_batch(&self, messages: Vec<NewMessage>) -> Result<(), Error> {
        refuse_inside_transaction(
            "store a message apart from its answer",
            "use `Context::send`",
        )?;
        let (done, stored) = oneshot::channel();
        self.batches
            .send(Batch(messages, done))
            .map_err(|_| Error::stopped())?;
        stored
            .await
            .unwrap_or_else(|_| Err(Error::stopped().possibly_delivered()))
    }
}
