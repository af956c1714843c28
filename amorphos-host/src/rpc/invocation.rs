//! One request while it is being handled. Its handler's [`Context`](super::Context) is a view of this.

use std::any::Any;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use amorphos_core::{Failure, Payload, Request};
use futures_util::future::BoxFuture;
use http::Extensions;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Host;
use crate::base::{Error, ErrorKind};
use crate::peer::{Peer, WayBack};

pub(crate) type Running = BoxFuture<'static, Result<Payload, Failure>>;
pub(crate) type Handler = Arc<dyn Fn(Arc<Invocation>) -> Running + Send + Sync>;

tokio::task_local! {
    /// The request that the current task is handling.
    pub(crate) static CURRENT: Arc<Invocation>;
}

/// Where a request came from, and so where its answer goes.
#[derive(Clone)]
pub(crate) struct Origin {
    pub(crate) peer: Arc<Peer>,
    pub(crate) back: WayBack,
}

/// What a handler wants done only if it succeeds, such as its writes to the database.
pub(crate) trait Effects: Any + Send + Sync {
    fn commit<'a>(&'a self, invocation: &'a Invocation) -> BoxFuture<'a, Result<(), Failure>>;

    /// Undoes whatever is not committed, even if the handler has kept a copy of its context.
    fn abandon(&self);
}

pub(crate) struct Invocation {
    pub(crate) host: Host,
    pub(crate) request: Request,
    pub(crate) origin: Origin,
    /// When the caller stops waiting, if it has said.
    pub(super) deadline: Option<Instant>,
    /// The handler is to finish even if its caller goes.
    pub(super) is_durable: bool,
    /// The request has passed all middleware.
    pub(super) has_begun: AtomicBool,
    /// The request has its answer.
    pub(super) has_ended: AtomicBool,
    /// It has no task of its own yet, and so needs no timer. See [`crew`](super::crew).
    pub(super) is_in_crew: AtomicBool,
    /// The handler has a transaction open, so it must not wait for anything else.
    pub(crate) in_transaction: AtomicBool,
    /// Set at the first need, or to `None` if the handler returns without any.
    effects: OnceLock<Option<Box<dyn Effects>>>,
    /// What middleware and features leave for each other and for the handler, by type.
    pub(crate) values: Mutex<Extensions>,
}

impl Invocation {
    pub(crate) fn new(host: Host, request: Request, origin: Origin, is_durable: bool) -> Arc<Self> {
        Arc::new(Self {
            deadline: request.timeout().map(|timeout| Instant::now() + timeout),
            host,
            request,
            origin,
            is_durable,
            has_begun: AtomicBool::new(false),
            has_ended: AtomicBool::new(false),
            is_in_crew: AtomicBool::new(false),
            in_transaction: AtomicBool::new(false),
            effects: OnceLock::new(),
            values: Mutex::default(),
        })
    }

    /// The handler's effects, which this begins if need be. `None` if it has returned without any.
    pub(crate) fn effects<E: Effects + Default>(&self) -> Option<&E> {
        self.effects.get_or_init(|| Some(Box::new(E::default())));
        self.begun_effects()
    }

    pub(crate) fn begun_effects<E: Effects>(&self) -> Option<&E> {
        let effects: &dyn Any = self.effects.get()?.as_deref()?;
        effects.downcast_ref()
    }

    /// The deadline for a call that the handler makes now.
    pub(super) fn inherited_deadline(&self) -> Option<Instant> {
        let is_awaited = !self.is_durable && !self.has_ended.load(Relaxed);
        self.deadline.filter(|_| is_awaited)
    }

    /// Fails if nobody waits for the answer any more.
    pub(super) fn check_deadline(&self) -> Result<(), Failure> {
        match self.deadline.is_some_and(|at| at <= Instant::now()) {
            true => Err(Failure::unavailable(
                "the request was not run: its `timeout-ms` had passed",
            )),
            false => Ok(()),
        }
    }

    pub(super) fn check_answer(&self, answer: &Payload) -> Result<(), Failure> {
        let checked = self.host.limits().packet.check_payload(answer);
        checked.map_err(|failure| {
            Failure::too_large(format!(
                "the handler's answer is too large: {}",
                failure.reason()
            ))
        })
    }

    /// Commits the effects of a handler that has succeeded, and undoes those of one that has not.
    pub(super) async fn finish(
        &self,
        outcome: Result<Payload, Failure>,
    ) -> Result<Payload, Failure> {
        let mut outcome = outcome.and_then(|answer| self.check_answer(&answer).map(|()| answer));
        if let Some(effects) = self.effects.get_or_init(|| None) {
            if outcome.is_ok()
                && let Err(failure) = effects.commit(self).await
            {
                outcome = Err(failure);
            }
            if outcome.is_err() {
                effects.abandon();
            }
            self.in_transaction.store(false, Relaxed);
        }
        outcome
    }

    /// Undoes whatever the handler has left uncommitted.
    pub(crate) fn abandon(&self) {
        if let Some(effects) = self.effects.get_or_init(|| None) {
            effects.abandon();
        }
    }
}

/// A handler that holds the database's write lock must not wait for the network, or for a second
/// transaction. This gives it an error that names `operation`, and what to do `instead`.
pub(crate) fn refuse_inside_transaction(operation: &str, instead: &str) -> Result<(), Error> {
    if CURRENT.try_with(|current| current.in_transaction.load(Relaxed)) != Ok(true) {
        return Ok(());
    }
    let message = format!(
        "a handler cannot {operation} while its transaction holds the write lock; {instead}"
    );
    tracing::error!("{message}");
    Err(Error::new(ErrorKind::Unavailable, message))
}
