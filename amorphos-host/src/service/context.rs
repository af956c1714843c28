//! A handler's view of its request and its host. Its writes and sends commit with its answer.

use std::ops::DerefMut;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use amorphos_core::{Failure, Payload, Request, Sender};
use amorphos_store::{Store, Transaction};
use serde::Serialize;
use tokio::sync::MutexGuard;

use super::Invocation;
use crate::base::Error;
use crate::delivery::outbox::Sending;
use crate::delivery::{Call, Destination, Draft, Target};
use crate::handle::Host;

/// What a handler knows of its request, and its way to the host. `S` is its service's state.
pub struct Context<S = ()> {
    invocation: Arc<Invocation>,
    state: Arc<S>,
}

impl<S> Clone for Context<S> {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.invocation), Arc::clone(&self.state))
    }
}

impl<S> Context<S> {
    pub(super) fn new(invocation: Arc<Invocation>, state: Arc<S>) -> Self {
        Self { invocation, state }
    }

    /// Who is calling. The host is verified, never merely claimed.
    pub fn sender(&self) -> &Sender {
        self.request().sender()
    }

    /// Whether the request comes from this host itself.
    pub fn is_local(&self) -> bool {
        self.sender().host() == self.host().name()
    }

    /// The whole request message.
    pub fn request(&self) -> &Request {
        &self.invocation.request
    }

    /// The payload exactly as it was written.
    pub fn payload(&self) -> &Payload {
        self.request().payload()
    }

    /// The state given to [`Service::with_state`](crate::Service::with_state).
    pub fn state(&self) -> &S {
        &self.state
    }

    /// The host that the handler runs on.
    pub fn host(&self) -> &Host {
        &self.invocation.host
    }

    fn draft<Q: Serialize + ?Sized>(
        &self,
        to: impl Destination<Q>,
        request: &Q,
    ) -> Result<Draft, Error> {
        Draft::new(self.host().name(), Some(self.request().to()), to, request)
    }

    /// Like [`Host::call`], with this service as the sender. Once the handler has begun its
    /// [`transaction`](Self::transaction) this fails, rather than wait with the write lock held.
    pub fn call<Q: Serialize + ?Sized, A>(&self, to: impl Target<Q, A>, request: &Q) -> Call<A> {
        Call::new(self.host().requests(), self.draft(to, request))
    }

    /// Like [`Host::notify`], with this service as the sender.
    pub fn notify<Q: Serialize + ?Sized>(
        &self,
        to: impl Destination<Q>,
        request: &Q,
    ) -> Result<(), Error> {
        self.host().requests().notify(self.draft(to, request)?)
    }

    /// Like [`Host::send`], but the message is stored in one commit with the handler's writes and
    /// answer, and not at all if the handler fails.
    pub fn send<Q: Serialize + ?Sized>(&self, to: impl Destination<Q>, request: &Q) -> Sending {
        Sending::new(
            self.host().outbox(),
            self.draft(to, request),
            Some(self.invocation.clone()),
        )
    }

    /// Like [`Host::publish`], in the handler's [`transaction`](Self::transaction), which this begins:
    /// the event is published if the handler succeeds, and not otherwise. A bare name is looked for in
    /// the handler's own protocol first.
    pub fn publish<'a, T: Serialize + ?Sized>(
        &'a self,
        feed: &str,
        topic: &str,
        payload: &T,
    ) -> impl Future<Output = Result<u64, Failure>> + Send + use<'a, S, T> {
        let publisher = &self.host().feeds().publisher;
        let publishing = publisher.publishing(self.feed(feed), topic, [Payload::new(payload)]);
        let invocation = &*self.invocation;
        async move {
            Ok(publishing
                .within(&mut *transaction(invocation).await?)
                .await?)
        }
    }

    /// Like [`Feeds::erase`](crate::feeds::Feeds::erase), in the handler's
    /// [`transaction`](Self::transaction), which this begins.
    pub async fn erase(&self, feed: &str, topic: &str, number: u64) -> Result<bool, Failure> {
        let (publisher, feed) = (&self.host().feeds().publisher, self.feed(feed)?);
        let mut transaction = self.transaction().await?;
        Ok(publisher
            .erase(&mut transaction, feed, topic, number)
            .await?)
    }

    fn feed(&self, name: &str) -> Result<usize, Error> {
        let protocol = self.request().to().protocol();
        self.host().feeds().publisher.resolve(Some(protocol), name)
    }

    /// The host's store, for reading what is committed. Reads here take no lock.
    ///
    /// This and [`transaction`](Self::transaction) need a protocol with a
    /// [`schema`](crate::Protocol::schema) or a durable action, which has the store opened at the start.
    pub fn store(&self) -> Result<&Store, Failure> {
        self.invocation.read_store.store(true, Ordering::Relaxed);
        store(self.host())
    }

    /// The transaction that commits when the handler returns `Ok`, and is rolled back otherwise.
    ///
    /// The first use begins it, which on SQLite takes the one write lock, so do slow work first. A
    /// transaction that sits idle for a few seconds is rolled back. Drop what this returns before
    /// asking for it again, or [publishing](Self::publish).
    /// [`Service::durable_action`](crate::Service::durable_action) has an example.
    pub async fn transaction(
        &self,
    ) -> Result<impl DerefMut<Target = Transaction> + Send + '_, Failure> {
        transaction(&self.invocation).await
    }

    /// For a durable action whose work has outlived its handler, which returned a failure worth a
    /// retry: stores `answer` for the duplicates of this request, unless they have one already. Use
    /// it on a clone of the context.
    pub async fn store_late_answer(&self, answer: &Payload) -> Result<(), Failure> {
        self.host().limits().packet.check_payload(answer)?;
        let turn = self.host().stored_answers().join_line(self.request());
        let mut transaction = self.store()?.begin().await?;
        turn.store_answer(&mut transaction, answer).await?;
        Ok(transaction.commit().await?)
    }

    /// Runs `then` once the handler has succeeded and its writes are committed, before the answer
    /// goes out. A crash in between skips it, so use it for hints, such as waking a task.
    pub fn after_commit(&self, then: impl FnOnce() + Send + 'static) {
        if let Some(effects) = self.invocation.effects.lock().as_mut() {
            effects.after_commit.push(Box::new(then));
        }
    }
}

fn store(host: &Host) -> Result<&Store, Failure> {
    host.opened_store().ok_or_else(|| {
        tracing::error!(
            "a handler wants the store, but no protocol has a schema or a durable action"
        );
        Failure::internal()
    })
}

async fn transaction(
    invocation: &Invocation,
) -> Result<impl DerefMut<Target = Transaction> + Send + '_, Failure> {
    let misuse = |problem: &str| {
        tracing::error!("a handler asked for its transaction {problem}");
        Failure::internal()
    };
    let mut slot = invocation
        .transaction
        .try_lock()
        .map_err(|_| misuse("while holding it"))?;
    if invocation.effects.lock().is_none() {
        return Err(misuse("after returning"));
    }
    let transaction = match slot.take() {
        Some(begun) => begun,
        None => Box::new(store(&invocation.host)?.begin().await?),
    };
    invocation.in_transaction.store(true, Ordering::Relaxed);
    Ok(MutexGuard::map(slot, |slot| {
        &mut **slot.insert(transaction)
    }))
}

/// Leaves out the payload, so that it is fit for a log.
impl<S> std::fmt::Debug for Context<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Context")
            .field("sender", self.sender())
            .field("id", &self.request().id())
            .field("to", self.request().to())
            .finish_non_exhaustive()
    }
}
