//! A handler's way to the database.

use std::ops::DerefMut;
use std::sync::atomic::Ordering::Relaxed;

use amorphos_core::{Failure, Payload};
use amorphos_store::{Store, Transaction};

use super::stored_answers::store_answer;
use super::work::{Work, opened_store};
use crate::rpc::Context;

impl<S> Context<S> {
    /// The host's store, for reading what is committed. Reads here take no lock.
    ///
    /// This and [`transaction`](Self::transaction) need a protocol with a
    /// [`schema`](crate::Protocol::schema) or a durable action, which has the store opened at the start.
    pub fn store(&self) -> Result<&Store, Failure> {
        if let Some(work) = self.invocation.begun_effects::<Work>() {
            work.read_store.store(true, Relaxed);
        }
        opened_store(self.host())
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
        Work::transaction(&self.invocation).await
    }

    /// For a durable action whose work has outlived its handler, which returned a failure worth a
    /// retry: stores `answer` for the duplicates of this request, unless they have one already. Use
    /// it on a clone of the context.
    pub async fn store_late_answer(&self, answer: &Payload) -> Result<(), Failure> {
        self.host().limits().packet.check_payload(answer)?;
        let mut transaction = self.store()?.begin().await?;
        store_answer(&self.invocation, &mut transaction, answer).await?;
        Ok(transaction.commit().await?)
    }

    /// Runs `then` once the handler has succeeded and its writes are committed, before the answer
    /// goes out. A crash in between skips it, so use it for hints, such as waking a task.
    pub fn after_commit(&self, then: impl FnOnce() + Send + 'static) {
        if let Some(work) = self.invocation.effects::<Work>() {
            work.after_commit(Box::new(then));
        }
    }
}
