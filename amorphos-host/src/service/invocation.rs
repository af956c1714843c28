//! One request being handled. What its handler writes and sends is committed whole, or not at all.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use amorphos_core::{Failure, Payload, Request};
use amorphos_store::Transaction;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use crate::base::{Error, ErrorKind};
use crate::delivery::outbox::NewMessage;
use crate::delivery::{CURRENT, RunningHandler};
use crate::handle::Host;

pub(super) type Handler =
    Box<dyn Fn(Arc<Invocation>) -> BoxFuture<'static, Result<Payload, Failure>> + Send + Sync>;

/// One request being handled, and what its handler wants done along with the answer.
pub(crate) struct Invocation {
    pub(crate) host: Host,
    pub(crate) request: Request,
    pub(super) transaction: tokio::sync::Mutex<Option<Box<Transaction>>>,
    pub(super) in_transaction: AtomicBool,
    pub(super) read_store: AtomicBool,
    /// `None` once the handler has returned.
    pub(super) effects: Mutex<Option<Effects>>,
}

type AfterCommit = Vec<Box<dyn FnOnce() + Send>>;

#[derive(Default)]
pub(super) struct Effects {
    pub(super) messages: Vec<NewMessage>,
    /// The follow whose event is handled, until the handler ends it.
    pub(super) follow: Option<u64>,
    pub(super) after_commit: AfterCommit,
}

impl Invocation {
    pub(crate) fn new(host: Host, request: Request) -> Arc<Self> {
        let (transaction, in_transaction, read_store) = Default::default();
        Arc::new(Self {
            host,
            request,
            transaction,
            in_transaction,
            read_store,
            effects: Mutex::new(Some(Effects::default())),
        })
    }

    /// Commits what the handler of a plain action has done, if anything, and runs what waited for that.
    pub(super) async fn finish(&self) -> Result<(), Failure> {
        let has_sends = |effects: &Effects| !effects.messages.is_empty();
        if self.is_in_transaction() || self.effects.lock().as_ref().is_some_and(has_sends) {
            return Box::pin(async { self.commit(self.take_transaction().await?).await }).await;
        }
        self.take_effects()
            .after_commit
            .into_iter()
            .for_each(|then| then());
        Ok(())
    }

    pub(super) async fn call_handler(
        self: &Arc<Self>,
        handler: &Handler,
    ) -> Result<Payload, Failure> {
        let payload = CURRENT
            .scope(self.clone(), handler(Arc::clone(self)))
            .await?;
        self.host
            .limits()
            .packet
            .check_payload(&payload)
            .map_err(|failure| {
                Failure::too_large(format!(
                    "the handler's answer is too large: {}",
                    failure.reason()
                ))
            })?;
        Ok(payload)
    }

    /// The handler's transaction, or a new one if it began none.
    pub(super) async fn take_transaction(&self) -> Result<Transaction, Failure> {
        let begun = self.transaction.lock().await.take();
        match begun {
            Some(transaction) => Ok(*transaction),
            None => Ok(self.host.store().await?.begin().await?),
        }
    }

    fn take_effects(&self) -> Effects {
        self.effects.lock().take().unwrap_or_default()
    }

    /// Commits with the handler's sends, and then runs what waited for that.
    pub(super) async fn commit(&self, mut transaction: Transaction) -> Result<(), Failure> {
        let after_commit = self.write_sends(&mut transaction).await?;
        transaction.commit().await?;
        after_commit.into_iter().for_each(|then| then());
        Ok(())
    }

    /// Has the handler go on in a transaction that others have written in, if it asks for one.
    pub(super) async fn lend(&self, transaction: Option<Transaction>) {
        *self.transaction.lock().await = transaction.map(Box::new);
    }

    /// Like [`lend`](Self::lend), with the handler held to the rules of one that has asked for it.
    pub(super) async fn lend_in_use(&self, transaction: Transaction) {
        self.in_transaction.store(true, Ordering::Relaxed);
        self.lend(Some(transaction)).await;
    }

    pub(super) fn has_asked_for_transaction(&self) -> bool {
        self.is_in_transaction() || self.transaction.try_lock().is_err()
    }

    pub(super) fn has_read_store(&self) -> bool {
        self.read_store.load(Ordering::Relaxed)
    }

    /// A transaction with all that the handler has done, for the caller to commit.
    pub(super) async fn stage(&self) -> Result<Transaction, Failure> {
        let mut transaction = self.take_transaction().await?;
        for then in self.write_sends(&mut transaction).await? {
            transaction.after_commit(then);
        }
        Ok(transaction)
    }

    /// Writes the handler's sends, and gives what waits for the commit.
    async fn write_sends(&self, transaction: &mut Transaction) -> Result<AfterCommit, Failure> {
        let Effects {
            messages,
            after_commit,
            ..
        } = self.take_effects();
        if !messages.is_empty() {
            let promised: Vec<_> = messages
                .iter()
                .map(|message| message.id().to_owned())
                .collect();
            if self.host.outbox().write(transaction, messages).await? != promised {
                return Err(Failure::unavailable(
                    "another request used the same idempotency key at the same time",
                ));
            }
        }
        Ok(after_commit)
    }

    /// Undoes the handler's writes and forgets its sends, even if it kept a copy of its context.
    pub(super) fn abandon(&self) {
        self.take_effects();
        if let Ok(mut transaction) = self.transaction.try_lock() {
            *transaction = None;
        }
    }
}

impl RunningHandler for Invocation {
    fn is_in_transaction(&self) -> bool {
        self.in_transaction.load(Ordering::Relaxed)
    }

    fn end_follow(&self, id: u64) -> bool {
        let mut effects = self.effects.lock();
        effects
            .as_mut()
            .and_then(|effects| effects.follow.take_if(|own| *own == id))
            .is_some()
    }

    fn send_with_answer(&self, message: NewMessage) -> Result<String, Error> {
        let mut effects = self.effects.lock();
        let late = || {
            Error::new(
                ErrorKind::Invalid,
                "the handler has returned; send through `Context::host` instead",
            )
        };
        let messages = &mut effects.as_mut().ok_or_else(late)?.messages;
        // Most have no key, and need no search.
        let earlier = message
            .has_key()
            .then(|| messages.iter().find(|earlier| message.repeats(earlier)));
        if let Some(earlier) = earlier.flatten() {
            return Ok(earlier.id().to_owned());
        }
        let id = message.id().to_owned();
        messages.push(message);
        Ok(id)
    }
}
