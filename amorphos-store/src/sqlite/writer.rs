//! Group commit: transactions take turns on one connection and share a sync.
//!
//! Each transaction is a savepoint inside a real transaction, the *group*. Whoever opens a group
//! spawns a committer, which queues for a turn like anyone else, so the group is everybody who was
//! waiting ahead of it. A slow disk makes a longer queue, and so larger groups.
//!
//! Beginning, committing and rolling back only make a note. The SQL they call for goes in front of
//! the next statement, which saves any trip to the connection's thread.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{Mutex as FairMutex, OwnedMutexGuard, oneshot};
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, sleep, timeout_at};

use super::connection::Connection;
use super::folder::Folder;
use super::recovery;
use super::shrink::{COUNT_EVERY, Shrinker};
use super::space::DiskSpace;
use crate::row::Output;
use crate::{Error, Query, sql};

/// How long a transaction may keep everyone waiting without running a statement.
const IDLE_LIMIT: Duration = Duration::from_secs(2);
const PAGE_BYTES: u64 = 4096;

/// Goes back to a transaction's own savepoint, on either database.
pub(crate) const TO_SAVEPOINT: &str = "ROLLBACK TO SAVEPOINT amorphos";

pub(super) struct Writer {
    /// `None` once closed.
    state: Arc<FairMutex<Option<State>>>,
    /// Between statements a permit's guard lies here, where the committer can take it away.
    parked: Mutex<Option<Parked>>,
}

type Guard = OwnedMutexGuard<Option<State>>;

struct Parked {
    number: u64,
    since: Instant,
    guard: Guard,
}

struct State {
    connection: Connection,
    folder: Folder,
    space: Arc<DiskSpace>,
    shrinker: Shrinker,
    /// Alive while a task is at work with the shrinker.
    shrinking: Weak<()>,
    /// Owned by the committer, so that members are not left waiting if its runtime goes away.
    group: Weak<Group>,
    savepoint: Savepoint,
    /// How many have been given out, which numbers them.
    permits: u64,
    trim_log_at: u64,
    /// A transaction has asked for a purge, which follows the next commit.
    must_purge: bool,
}

/// Transactions waiting to hear about the commit. One channel each wakes them in a fixed order.
#[derive(Default)]
struct Group(Mutex<Vec<oneshot::Sender<Result<(), Error>>>>);

/// What is to become of the changes made since the last savepoint.
#[derive(Clone, Copy, PartialEq)]
enum Savepoint {
    /// The connection is outside any transaction.
    None,
    Keep,
    Undo,
    /// A statement is running, or its runtime went away while it was.
    Unknown,
}

impl Writer {
    pub(super) async fn start(
        mut connection: Connection,
        folder: Folder,
        space: Arc<DiskSpace>,
    ) -> Result<Arc<Self>, Error> {
        // The log shrinks to the second size whenever it starts over.
        let sizes = format!(
            "PRAGMA wal_autocheckpoint = {}; PRAGMA journal_size_limit = {}",
            space.unit() / PAGE_BYTES,
            4 * space.unit()
        );
        connection.run(Query::script(sizes)).await?;
        let state = State {
            shrinker: Shrinker::start(&mut connection, &space).await?,
            shrinking: Weak::new(),
            connection,
            folder,
            group: Weak::new(),
            savepoint: Savepoint::None,
            permits: 0,
            must_purge: false,
            trim_log_at: 8 * space.unit(),
            space,
        };
        Ok(Arc::new(Self {
            state: Arc::new(FairMutex::new(Some(state))),
            parked: Mutex::new(None),
        }))
    }

    pub(super) async fn begin(self: &Arc<Self>) -> Result<WritePermit, Error> {
        let mut guard = Arc::clone(&self.state).lock_owned().await;
        let state = guard.as_mut().ok_or(Error::Closed)?;
        let orphaned = state.savepoint != Savepoint::None && state.group.strong_count() == 0;
        if orphaned || state.savepoint == Savepoint::Unknown {
            state.abandon_group(&Error::Closed).await;
        }
        if state.group.strong_count() == 0 {
            // Those who are ready get in line first. The committer is in line before anyone has a
            // transaction, so that a commit never waits for one who comes later.
            tokio::task::yield_now().await;
            let group = Arc::default();
            state.group = Arc::downgrade(&group);
            let mut in_line = Box::pin(unconstrained(Arc::clone(&self.state).lock_owned()));
            _ = (&mut in_line).now_or_never();
            tokio::spawn(Arc::clone(self).commit_in_turn(group, in_line));
        }
        state.permits += 1;
        let permit = WritePermit {
            writer: Arc::clone(self),
            number: state.permits,
            started: false,
            purges: false,
        };
        permit.park(guard);
        Ok(permit)
    }

    pub(super) async fn close(&self) {
        let mut guard = self.state.lock().await;
        if let Some(mut state) = guard.take() {
            state.commit_group().await;
            recovery::close(&state.folder, state.connection).await;
        }
    }

    async fn commit_in_turn(
        self: Arc<Self>,
        group: Arc<Group>,
        mut in_line: impl Future<Output = Guard> + Unpin,
    ) {
        let mut guard = loop {
            if let Ok(guard) = timeout_at(self.revoke_if_idle(), &mut in_line).await {
                break guard;
            }
        };
        if let Some(state) = guard.as_mut()
            && state.group.as_ptr() == Arc::as_ptr(&group)
        {
            let had_members = !group.0.lock().is_empty();
            state.commit_group().await;
            state.trim_log().await;
            // A timer would disturb the paused clock of a test.
            if had_members && !state.folder.is_temporary() && state.shrinking.strong_count() == 0 {
                let running = Arc::new(());
                state.shrinking = Arc::downgrade(&running);
                tokio::spawn(Self::shrink(Arc::downgrade(&self), running));
            }
        }
    }

    /// Takes turns like a transaction, and leaves at least half of the time to the others.
    async fn shrink(writer: Weak<Self>, running: Arc<()>) -> Option<()> {
        let mut pause = COUNT_EVERY;
        loop {
            sleep(pause).await;
            let writer = writer.upgrade()?;
            let mut guard = writer.state.lock().await;
            let state = guard.as_mut()?;
            state.commit_group().await;
            let began = Instant::now();
            match state
                .shrinker
                .step(&mut state.connection, &state.space)
                .await
            {
                Ok(Some(next)) => pause = next.max(began.elapsed()),
                outcome => {
                    if let Err(error) = outcome {
                        state.space.note_failure(&error);
                        tracing::warn!(%error, "cannot give free space back to the disk");
                    }
                    // Within the turn, so that the next commit starts another task.
                    drop(running);
                    return None;
                }
            }
        }
    }

    /// Takes the permit from a holder that has been idle too long, and says when to look again.
    fn revoke_if_idle(&self) -> Instant {
        let now = Instant::now();
        let mut parked = self.parked.lock();
        if parked
            .take_if(|parked| parked.since + IDLE_LIMIT <= now)
            .is_some()
        {
            tracing::warn!("rolled back a transaction that ran no statement for {IDLE_LIMIT:?}");
        }
        parked.as_ref().map_or(now, |parked| parked.since) + IDLE_LIMIT
    }
}

impl State {
    async fn commit_group(&mut self) {
        let statement = match self.savepoint {
            Savepoint::None => return self.end_group(Ok(())),
            Savepoint::Unknown => return self.abandon_group(&Error::Closed).await,
            _ if self
                .group
                .upgrade()
                .is_none_or(|group| group.0.lock().is_empty()) =>
            {
                "ROLLBACK"
            }
            Savepoint::Keep => "COMMIT",
            Savepoint::Undo => "ROLLBACK TO t; COMMIT",
        };
        self.savepoint = Savepoint::Unknown;
        match self.connection.commit(statement).await {
            Ok(()) => {
                self.savepoint = Savepoint::None;
                if std::mem::take(&mut self.must_purge)
                    && let Err(error) = self.shrinker.purge(&mut self.connection, &self.space).await
                {
                    tracing::warn!(%error, "cannot remove deleted data from the database's files yet");
                }
                self.end_group(Ok(()));
            }
            Err(error) => self.abandon_group(&error).await,
        }
    }

    async fn abandon_group(&mut self, error: &Error) {
        self.savepoint = Savepoint::Unknown;
        self.space.note_failure(error);
        self.end_group(Err(error));
        // This fails when SQLite has already rolled back. Should it fail for another reason, the
        // next BEGIN fails too and brings us back here.
        let _ = self.connection.run(sql("ROLLBACK")).await;
        self.savepoint = Savepoint::None;
        if matches!(error, Error::Full { .. }) {
            // Only a commit checkpoints by itself, and the next may need the log to start over.
            let _ = self
                .connection
                .run(sql("PRAGMA wal_checkpoint(PASSIVE)"))
                .await;
        }
    }

    fn end_group(&mut self, outcome: Result<(), &Error>) {
        if let Some(group) = std::mem::take(&mut self.group).upgrade() {
            for member in group.0.lock().drain(..) {
                let _ = member.send(outcome.map_err(Error::clone));
            }
        }
    }

    /// SQLite restarts its log only at a moment when nobody reads it, which overlapping readers can
    /// put off for ever.
    async fn trim_log(&mut self) {
        if self.folder.log_size() < self.trim_log_at {
            return;
        }
        if let Err(error) = self.connection.empty_log().await {
            tracing::warn!(%error, "cannot shrink the write-ahead log");
        }
        self.trim_log_at = self.folder.log_size() + 8 * self.space.unit();
    }
}

/// A transaction's right to use the connection. Dropping it lets the next in line begin.
pub(crate) struct WritePermit {
    writer: Arc<Writer>,
    number: u64,
    /// Whether the current savepoint is this transaction's.
    started: bool,
    /// Whether what it deletes must also leave the files.
    pub(crate) purges: bool,
}

impl WritePermit {
    /// Must not be cancelled. After an error the permit is spent.
    pub(crate) async fn run(&mut self, query: Query, has_savepoint: bool) -> Result<Output, Error> {
        let mut guard = self.unpark().ok_or(Error::Revoked)?;
        let state = guard.as_mut().ok_or(Error::Closed)?;
        let prefix = match state.savepoint {
            _ if self.started => "",
            Savepoint::None | Savepoint::Unknown => "BEGIN IMMEDIATE; SAVEPOINT t;",
            Savepoint::Keep => "RELEASE t; SAVEPOINT t;",
            Savepoint::Undo => "ROLLBACK TO t;",
        };
        self.started = true;
        state.must_purge |= self.purges;
        state.savepoint = Savepoint::Unknown;
        match state.connection.run_after(prefix, query).await {
            Ok(output) => {
                state.savepoint = Savepoint::Undo;
                self.park(guard);
                Ok(output)
            }
            Err(failed) => {
                // Some errors make SQLite roll back the whole group; then the savepoint is gone.
                let undo = sql(if has_savepoint {
                    TO_SAVEPOINT
                } else {
                    "ROLLBACK TO t"
                });
                if failed.past_prefix && state.connection.run(undo).await.is_ok() {
                    state.savepoint = Savepoint::Undo;
                    state.space.note_failure(&failed.error);
                    if has_savepoint {
                        self.park(guard);
                    }
                } else {
                    state.abandon_group(&failed.error).await;
                }
                Err(failed.error)
            }
        }
    }

    pub(crate) async fn commit(self) -> Result<(), Error> {
        let (member, outcome) = oneshot::channel();
        {
            let mut guard = self.unpark().ok_or(Error::Revoked)?;
            if !self.started {
                return Ok(());
            }
            let state = guard.as_mut().ok_or(Error::Closed)?;
            state
                .group
                .upgrade()
                .ok_or(Error::Closed)?
                .0
                .lock()
                .push(member);
            state.savepoint = Savepoint::Keep;
        }
        outcome.await.unwrap_or(Err(Error::Closed))
    }

    fn park(&self, guard: Guard) {
        *self.writer.parked.lock() = Some(Parked {
            number: self.number,
            since: Instant::now(),
            guard,
        });
    }

    fn unpark(&self) -> Option<Guard> {
        let parked = self
            .writer
            .parked
            .lock()
            .take_if(|parked| parked.number == self.number);
        parked.map(|parked| parked.guard)
    }
}

impl Drop for WritePermit {
    fn drop(&mut self) {
        self.unpark();
    }
}
