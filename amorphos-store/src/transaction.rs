//! Transactions that behave alike on both databases: the first failure ends one for good.

use std::fmt::{self, Write};
use std::mem;

use parking_lot::Mutex;

use crate::completion::{Completing, to_completion};
#[cfg(feature = "postgres")]
use crate::postgres::Connection;
use crate::query::{Long, Text};
use crate::row::{self, Output};
use crate::sqlite::{TO_SAVEPOINT, WritePermit};
use crate::{Error, Query, Row, Value};

/// The most rows in one `INSERT`. With powers of two below it, a table needs seven statements.
pub(crate) const CHUNK_ROWS: usize = 64;

/// Statements that take effect together or not at all. Dropping it rolls them back.
///
/// - Once a statement fails or is cancelled, the transaction is rolled back and every later call
///   repeats the error.
/// - Do not wait for anything else while holding one. After 2 s without a statement on SQLite, or
///   5 s on PostgreSQL, it is [revoked](Error::Revoked).
/// - On SQLite it can see earlier transactions that are not yet synced. Commit before telling
///   anyone what it read, even if it wrote nothing.
#[must_use = "a transaction is rolled back unless it is committed"]
pub struct Transaction {
    state: State,
    /// The lock is only there to keep the type `Sync`.
    after_commit: Mutex<AfterCommit>,
    /// If there is a savepoint: how many of `after_commit` came before it.
    savepoint: Option<usize>,
    /// Statements about the savepoint, which run before the next statement or the commit.
    queued: Vec<&'static str>,
}

type AfterCommit = Vec<Box<dyn FnOnce() + Send>>;

enum State {
    Open(Open),
    /// Seen from outside only if the statement's future was dropped.
    Running,
    /// With the transaction, if it can still go back to its savepoint.
    Failed(Error, Option<Open>),
}

pub(crate) enum Open {
    Sqlite(WritePermit),
    #[cfg(feature = "postgres")]
    Postgres(Box<Connection>),
}

impl Open {
    fn run(
        mut self,
        query: Query,
        has_savepoint: bool,
    ) -> Completing<(Self, Result<Output, Error>)> {
        to_completion(async move {
            let outcome = match &mut self {
                Self::Sqlite(permit) => permit.run(query, has_savepoint).await,
                #[cfg(feature = "postgres")]
                Self::Postgres(connection) => connection.run(query).await,
            };
            (self, outcome)
        })
    }

    fn commit(self, after_commit: AfterCommit) -> Completing<Result<(), Error>> {
        to_completion(async move {
            match self {
                Self::Sqlite(permit) => permit.commit().await?,
                #[cfg(feature = "postgres")]
                Self::Postgres(connection) => {
                    _ = connection.commit(Query::script("COMMIT")).await?
                }
            }
            after_commit.into_iter().for_each(|then| then());
            Ok(())
        })
    }
}

impl State {
    fn into_open(self) -> Result<Open, Error> {
        match self {
            Self::Open(open) => Ok(open),
            Self::Running => Err(Error::Other(
                "the transaction was rolled back because one of its statements was cancelled"
                    .into(),
            )),
            Self::Failed(error, _) => Err(error),
        }
    }
}

impl Transaction {
    pub(crate) fn new(open: Open) -> Self {
        Self {
            state: State::Open(open),
            after_commit: Mutex::default(),
            savepoint: None,
            queued: Vec::new(),
        }
    }

    /// Runs a statement, and returns how many rows it inserted, updated or deleted.
    pub async fn execute(&mut self, query: Query) -> Result<u64, Error> {
        Ok(self.run(query).await?.changed)
    }

    /// Runs a statement, which may be a write with `RETURNING`, and returns its rows.
    pub async fn fetch_all(&mut self, query: Query) -> Result<Vec<Row>, Error> {
        Ok(self.run(query).await?.rows)
    }

    /// Like [`fetch_all`](Self::fetch_all), but gives only the first row.
    pub async fn fetch_optional(&mut self, query: Query) -> Result<Option<Row>, Error> {
        Ok(self.fetch_all(query).await?.into_iter().next())
    }

    /// Like [`fetch_optional`](Self::fetch_optional), but fails if there is no row.
    pub async fn fetch_one(&mut self, query: Query) -> Result<Row, Error> {
        row::required(self.fetch_optional(query).await?)
    }

    /// Inserts many rows with few statements. Serial ids rise in the order of `rows`.
    pub async fn insert(
        &mut self,
        table: &'static str,
        columns: &[&'static str],
        rows: Vec<Vec<Value>>,
    ) -> Result<(), Error> {
        self.insert_into(table, &columns.join(", "), columns.len(), rows)
            .await
    }

    pub(crate) async fn insert_into(
        &mut self,
        table: &str,
        columns: &str,
        width: usize,
        rows: Vec<Vec<Value>>,
    ) -> Result<(), Error> {
        if let Some(row) = rows.iter().find(|row| row.len() != width) {
            return Err(self.fail(Error::Other(format!(
                "cannot insert a row of {} values into {table} ({columns})",
                row.len()
            ))));
        }
        let mut rows = rows.into_iter();
        while let Some(power) = rows.len().min(CHUNK_ROWS).checked_ilog2() {
            let count = 1 << power;
            let mut text = format!("INSERT INTO {table} ({columns}) VALUES (");
            for index in 0..count * width {
                if index > 0 {
                    text.push_str(if index % width == 0 { "),(" } else { "," });
                }
                if self.is_sqlite() {
                    // SQLite finds each `$n` by a linear search, which adds up over hundreds.
                    text.push('?');
                } else {
                    let _ = write!(text, "${}", index + 1);
                }
            }
            text.push(')');
            self.run(Query {
                text: Text::Native(text),
                values: rows.by_ref().take(count).flatten().collect(),
            })
            .await?;
        }
        Ok(())
    }

    /// Waits until no other transaction, in any replica, holds `key`, and holds it to the end.
    ///
    /// This costs nothing on SQLite, where transactions already run one at a time.
    pub async fn lock(&mut self, key: &str) -> Result<(), Error> {
        if self.is_sqlite() {
            return Ok(());
        }
        // FNV-1a, because replicas built by different compilers must agree on the number.
        let hash = key.bytes().fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
        });
        let attempt =
            || crate::sql("SELECT pg_try_advisory_xact_lock($1)").bind(hash.cast_signed());
        #[cfg(feature = "postgres")]
        let began = tokio::time::Instant::now();
        while !self.fetch_one(attempt()).await?.get::<bool>(0)? {
            #[cfg(feature = "postgres")]
            if let State::Open(Open::Postgres(connection)) = &self.state {
                let wait = connection.wait_for_lock(hash.cast_signed(), began);
                let wait = wait.map_err(|error| self.fail(error))?;
                self.run(wait).await?;
            }
        }
        Ok(())
    }

    /// Has SQLite remove from its files, the write-ahead log included, what this transaction deletes
    /// or overwrites from here on. The commit waits for that, unless a long read such as a backup
    /// puts it off. `docs/feeds.md` gives the limits, under "Erasing". On PostgreSQL this does nothing.
    pub async fn purge_deleted(&mut self) -> Result<(), Error> {
        if let State::Open(Open::Sqlite(permit)) = &mut self.state {
            permit.purges = true;
            self.run(Query::script("PRAGMA secure_delete = ON")).await?;
        }
        Ok(())
    }

    /// Runs `then` once the commit has succeeded, even if its caller has stopped waiting.
    ///
    /// It does not run after a rollback or a failed commit, even one that may have been stored.
    pub fn after_commit(&mut self, then: impl FnOnce() + Send + 'static) {
        self.after_commit.get_mut().push(Box::new(then));
    }

    /// For the host, whose handlers share a transaction: keeps what has been done so far from
    /// [`undo`](Self::undo), and from a statement that fails.
    #[doc(hidden)]
    pub fn set_savepoint(&mut self) {
        let had_one = self
            .savepoint
            .replace(self.after_commit.get_mut().len())
            .is_some();
        self.queued
            .extend(had_one.then_some("RELEASE SAVEPOINT amorphos"));
        self.queued.push("SAVEPOINT amorphos");
    }

    /// Rolls back to the savepoint, or altogether if there is none.
    #[doc(hidden)]
    pub fn undo(mut self) -> Option<Self> {
        self.after_commit.get_mut().truncate(self.savepoint?);
        if let State::Failed(_, Some(open)) = self.state {
            self.state = State::Open(open);
        }
        self.queued.push(TO_SAVEPOINT);
        Some(self)
    }

    /// Commits, and returns once the changes are on disk.
    ///
    /// A commit that is cancelled after it has started still goes ahead.
    pub async fn commit(mut self) -> Result<(), Error> {
        self.run_queued().await?;
        let open = self.state.into_open()?;
        open.commit(self.after_commit.into_inner()).await
    }

    /// Relaxes one of PostgreSQL's time limits. SQLite needs nothing of the kind.
    #[cfg_attr(not(feature = "postgres"), expect(unused_variables))]
    pub(crate) async fn allow_long(&mut self, what: Long) -> Result<(), Error> {
        #[cfg(feature = "postgres")]
        if let State::Open(Open::Postgres(connection)) = &mut self.state {
            let setting = connection.allow_long(what);
            self.run(setting).await?;
        }
        Ok(())
    }

    pub(crate) fn is_sqlite(&self) -> bool {
        matches!(self.state, State::Open(Open::Sqlite(_)))
    }

    async fn run(&mut self, query: Query) -> Result<Output, Error> {
        self.run_queued().await?;
        self.run_now(query, self.savepoint.is_some()).await
    }

    async fn run_queued(&mut self) -> Result<(), Error> {
        for statement in mem::take(&mut self.queued) {
            self.run_now(crate::sql(statement), false).await?;
        }
        Ok(())
    }

    async fn run_now(&mut self, query: Query, has_savepoint: bool) -> Result<Output, Error> {
        if let State::Failed(error, _) = &self.state {
            return Err(error.clone());
        }
        let open = mem::replace(&mut self.state, State::Running).into_open();
        let running = open
            .map_err(|error| self.fail(error))?
            .run(query, has_savepoint);
        let (open, outcome) = running.await;
        self.state = match &outcome {
            Ok(_) => State::Open(open),
            Err(error) => State::Failed(error.clone(), has_savepoint.then_some(open)),
        };
        outcome
    }

    fn fail(&mut self, error: Error) -> Error {
        self.state = State::Failed(error.clone(), None);
        error
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction")
            .field("open", &matches!(self.state, State::Open(_)))
            .finish_non_exhaustive()
    }
}
