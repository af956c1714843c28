use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use amorphos_core::{Failure, Payload, Request};
use amorphos_store::Transaction;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

use super::Registered;
use crate::outbox::{self, Letter};
use crate::{Error, ErrorKind, Host, durable};

tokio::task_local! {
    static CURRENT: Arc<Invocation>;
}

/// One request being handled, and what its handler wants done along with the answer.
pub(crate) struct Invocation {
    pub(crate) host: Host,
    pub(crate) request: Request,
    pub(super) transaction: tokio::sync::Mutex<Option<Box<Transaction>>>,
    pub(super) in_transaction: AtomicBool,
    /// `None` once the handler has returned.
    pub(super) effects: Mutex<Option<Effects>>,
}

#[derive(Default)]
pub(super) struct Effects {
    pub(super) letters: Vec<Letter>,
    pub(super) after_commit: Vec<Box<dyn FnOnce() + Send>>,
}

/// Stops a handler from waiting on the network, or on a second transaction, with the write lock.
pub(crate) fn refuse_inside_transaction(operation: &str, instead: &str) -> Result<(), Error> {
    if CURRENT.try_with(|current| current.in_transaction.load(Ordering::Relaxed)) != Ok(true) {
        return Ok(());
    }
    let message = format!(
        "a handler cannot {operation} while its transaction holds the write lock; {instead}"
    );
    tracing::error!("{message}");
    Err(Error::new(ErrorKind::Unavailable, message))
}

/// Runs the guards and handler of the action at `place`. Whatever they do, this gives an answer.
pub(crate) async fn handle(invocation: &Arc<Invocation>, place: usize) -> Payload {
    let host = &invocation.host;
    let action = host.0.registry.action(place);
    let (started, limit) = (Instant::now(), host.limits().handler_timeout);
    let outcome = timeout_at(
        started + limit,
        AssertUnwindSafe(invocation.run(action)).catch_unwind(),
    )
    .await;
    action.record(started.elapsed());
    let Registered {
        protocol,
        service,
        action: name,
        ..
    } = action;
    let failure = match outcome {
        Ok(Ok(Ok(payload))) => return payload,
        Ok(Ok(Err(failure))) => failure,
        Ok(Err(panic)) => {
            let text = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref::<&str>().copied());
            tracing::error!(panic = ?text.unwrap_or_default(), "the handler of {protocol}/{service}/{name} panicked");
            Failure::internal()
        }
        Err(_) => {
            tracing::error!(
                "the handler of {protocol}/{service}/{name} was cancelled after {limit:?}"
            );
            Failure::unavailable(format!(
                "the handler ran past the limit handler-timeout of {limit:?}"
            ))
        }
    };
    invocation.abandon();
    action.failures.fetch_add(1, Ordering::Relaxed);
    failure.to_payload()
}

impl Invocation {
    pub(crate) fn new(host: Host, request: Request) -> Arc<Self> {
        let (transaction, in_transaction) = Default::default();
        Arc::new(Self {
            host,
            request,
            transaction,
            in_transaction,
            effects: Mutex::new(Some(Effects::default())),
        })
    }

    async fn run(self: &Arc<Self>, action: &Registered) -> Result<Payload, Failure> {
        action
            .guards
            .iter()
            .try_for_each(|guard| guard(&self.request))?;
        if action.durable {
            // Boxed, so that a plain action's task is not as large as a durable one's.
            return Box::pin(durable::run_once(self, action)).await;
        }
        let payload = self.call_handler(action).await?;
        let writes = self.in_transaction.load(Ordering::Relaxed);
        if writes
            || self
                .effects
                .lock()
                .as_ref()
                .is_some_and(|effects| !effects.letters.is_empty())
        {
            Box::pin(async { self.commit(self.take_transaction().await?).await }).await?;
        } else {
            self.take_effects()
                .after_commit
                .into_iter()
                .for_each(|then| then());
        }
        Ok(payload)
    }

    pub(crate) async fn call_handler(
        self: &Arc<Self>,
        action: &Registered,
    ) -> Result<Payload, Failure> {
        let payload = CURRENT
            .scope(Arc::clone(self), (action.handler)(Arc::clone(self)))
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
    pub(crate) async fn take_transaction(&self) -> Result<Transaction, Failure> {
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
    pub(crate) async fn commit(&self, mut transaction: Transaction) -> Result<(), Failure> {
        let Effects {
            letters,
            after_commit,
        } = self.take_effects();
        let posted = outbox::post(&mut transaction, &letters).await?;
        transaction.commit().await?;
        posted.announce(&self.host);
        after_commit.into_iter().for_each(|then| then());
        Ok(())
    }

    /// Undoes the handler's writes and forgets its sends, even if it kept a copy of its context.
    pub(crate) fn abandon(&self) {
        self.take_effects();
        if let Ok(mut transaction) = self.transaction.try_lock() {
            *transaction = None;
        }
    }

    /// Has a letter stored with the answer.
    pub(crate) fn enclose(&self, letter: Letter) -> Result<(), Error> {
        let mut effects = self.effects.lock();
        let late = || {
            Error::new(
                ErrorKind::Invalid,
                "the handler has returned; send through `Context::host` instead",
            )
        };
        effects.as_mut().ok_or_else(late)?.letters.push(letter);
        Ok(())
    }
}
