//! What one handler has done to the database. It is committed whole, or not at all.

use std::any::Any;
use std::ops::DerefMut;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use amorphos_core::Failure;
use amorphos_store::{Store, Transaction};
use async_trait::async_trait;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::MutexGuard;

use crate::rpc::{Effects, Host, Invocation};

/// Something that another feature keeps in memory while the handler runs, and writes just before
/// the commit. That way the handler need not hold the write lock for it.
#[async_trait]
pub(crate) trait Staged: Any + Send {
    async fn write(
        self: Box<Self>,
        host: &Host,
        transaction: &mut Transaction,
    ) -> Result<(), Failure>;
}

type AfterCommit = Vec<Box<dyn FnOnce() + Send>>;

#[derive(Default)]
struct Pending {
    staged: Vec<Box<dyn Staged>>,
    after_commit: AfterCommit,
}

pub(crate) struct Work {
    transaction: tokio::sync::Mutex<Option<Box<Transaction>>>,
    /// `None` once it is committed or abandoned.
    pending: Mutex<Option<Pending>>,
    /// Whoever runs the handler commits, since it has more to write first.
    is_deferred: AtomicBool,
    /// The handler has read the store apart from its transaction.
    pub(super) read_store: AtomicBool,
    /// Set if its commit is shared with other requests.
    pub(super) share: OnceLock<Share>,
}

/// A request's part in a [batch](super::batch).
#[derive(Default)]
pub(super) struct Share {
    /// The batch's transaction, if it has one yet, before and after the request uses it.
    pub(super) transaction: Mutex<Option<Transaction>>,
    pub(super) has_begun: AtomicBool,
    /// The handler has asked for something to be run after the commit.
    pub(super) awaits_commit: AtomicBool,
}

impl Default for Work {
    fn default() -> Self {
        Self {
            transaction: Default::default(),
            pending: Mutex::new(Some(Pending::default())),
            is_deferred: AtomicBool::new(false),
            read_store: AtomicBool::new(false),
            share: OnceLock::new(),
        }
    }
}

pub(super) fn opened_store(host: &Host) -> Result<&Store, Failure> {
    host.storage().opened().ok_or_else(|| {
        tracing::error!(
            "a handler wants the store, but no protocol has a schema or a durable action"
        );
        Failure::internal()
    })
}

fn misuse(problem: &str) -> Failure {
    tracing::error!("a handler asked for its transaction {problem}");
    Failure::internal()
}

impl Work {
    /// For a handler that is about to run. Its work is left for the caller to commit or to
    /// [`stage`](Self::stage).
    pub(crate) fn deferred(invocation: &Invocation) -> Result<&Self, Failure> {
        let work: &Self = invocation.effects().ok_or_else(Failure::internal)?;
        work.is_deferred.store(true, Relaxed);
        Ok(work)
    }

    /// The handler's transaction, which this begins if need be.
    pub(crate) async fn transaction(
        invocation: &Invocation,
    ) -> Result<impl DerefMut<Target = Transaction> + Send + '_, Failure> {
        let work = invocation
            .effects::<Self>()
            .filter(|work| work.pending.lock().is_some());
        let work = work.ok_or_else(|| misuse("after returning"))?;
        let mut slot = work
            .transaction
            .try_lock()
            .map_err(|_| misuse("while holding it"))?;
        let transaction = match slot.take() {
            Some(begun) => begun,
            None => match work.join_batch() {
                Some(shared) => Box::new(shared),
                None => Box::new(opened_store(&invocation.host)?.begin().await?),
            },
        };
        invocation.in_transaction.store(true, Relaxed);
        Ok(MutexGuard::map(slot, |slot| {
            &mut **slot.insert(transaction)
        }))
    }

    fn join_batch(&self) -> Option<Transaction> {
        let share = self.share.get()?;
        share.has_begun.store(true, Relaxed);
        let mut transaction = share.transaction.lock().take()?;
        transaction.set_savepoint();
        Some(transaction)
    }

    /// Changes what the handler has staged of the type `T`. Gives `None` if the handler has returned.
    pub(crate) fn with_staged<T: Staged + Default, R>(
        invocation: &Invocation,
        change: impl FnOnce(&mut T) -> R,
    ) -> Option<R> {
        let mut pending = invocation.effects::<Self>()?.pending.lock();
        let staged = &mut pending.as_mut()?.staged;
        if !staged.iter().any(|one| (&**one as &dyn Any).is::<T>()) {
            staged.push(Box::<T>::default());
        }
        let found = staged
            .iter_mut()
            .find_map(|one| (&mut **one as &mut dyn Any).downcast_mut());
        found.map(change)
    }

    pub(super) fn after_commit(&self, then: Box<dyn FnOnce() + Send>) {
        if let Some(pending) = &mut *self.pending.lock() {
            pending.after_commit.push(then);
        }
        if let Some(share) = self.share.get() {
            share.awaits_commit.store(true, Relaxed);
        }
    }

    /// Has the handler go on in a transaction that others have written in, if it asks for one.
    pub(crate) async fn lend(&self, transaction: Option<Transaction>) {
        *self.transaction.lock().await = transaction.map(Box::new);
    }

    pub(crate) fn has_asked_for_transaction(&self, invocation: &Invocation) -> bool {
        invocation.in_transaction.load(Relaxed) || self.transaction.try_lock().is_err()
    }

    pub(crate) fn has_read_store(&self) -> bool {
        self.read_store.load(Relaxed)
    }

    /// The handler's transaction, or a new one if it began none.
    pub(crate) async fn take_transaction(&self, host: &Host) -> Result<Transaction, Failure> {
        let begun = self.transaction.lock().await.take();
        match begun.map(|begun| *begun).or_else(|| self.join_batch()) {
            Some(transaction) => Ok(transaction),
            None => Ok(host.storage().begin().await?),
        }
    }

    /// Writes what is staged, and gives what waits for the commit.
    async fn write_staged(
        &self,
        host: &Host,
        transaction: &mut Transaction,
    ) -> Result<AfterCommit, Failure> {
        let pending = self.pending.lock().take().unwrap_or_default();
        for staged in pending.staged {
            staged.write(host, transaction).await?;
        }
        Ok(pending.after_commit)
    }

    /// Commits `transaction` with what is staged, and then runs what waited for that. In a batch,
    /// it leaves both to the batch.
    pub(super) async fn commit_in(
        &self,
        host: &Host,
        mut transaction: Transaction,
    ) -> Result<(), Failure> {
        let after_commit = self.write_staged(host, &mut transaction).await?;
        if let Some(share) = self.share.get() {
            (after_commit.into_iter()).for_each(|then| transaction.after_commit(then));
            *share.transaction.lock() = Some(transaction);
            return Ok(());
        }
        transaction.commit().await?;
        after_commit.into_iter().for_each(|then| then());
        Ok(())
    }

    /// A transaction with all that the handler has done, for the caller to add to and commit.
    pub(crate) async fn stage(&self, host: &Host) -> Result<Transaction, Failure> {
        let mut transaction = self.take_transaction(host).await?;
        for then in self.write_staged(host, &mut transaction).await? {
            transaction.after_commit(then);
        }
        Ok(transaction)
    }
}

impl Effects for Work {
    fn commit<'a>(&'a self, invocation: &'a Invocation) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            if self.is_deferred.load(Relaxed) || self.pending.lock().is_none() {
                return Ok(());
            }
            let has_writes = invocation.in_transaction.load(Relaxed);
            let is_bare = |pending: &mut Pending| !has_writes && pending.staged.is_empty();
            let bare = self.pending.lock().take_if(is_bare);
            if let Some(pending) = bare {
                pending.after_commit.into_iter().for_each(|then| then());
                return Ok(());
            }
            let host = &invocation.host;
            self.commit_in(host, self.take_transaction(host).await?)
                .await
        })
    }

    fn abandon(&self) {
        *self.pending.lock() = None;
        let begun = self
            .transaction
            .try_lock()
            .ok()
            .and_then(|mut slot| slot.take());
        if let (Some(begun), Some(share)) = (begun, self.share.get()) {
            *share.transaction.lock() = begun.undo();
        }
    }
}
