//! One SQLite connection, in terms of this crate's queries, rows and errors.
//!
//! Statements run on the connection's thread. The exception is one that has lately been quick, within a
//! group that has the write lock already: the trip would cost several times what the statement does.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::Stream;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::dialect::translate;
use super::folder::APPLICATION_ID;
use super::raw::Raw;
use super::space::CANNOT_GROW_LOG_INDEX;
use super::worker::Worker;
use crate::query::Text;
use crate::row::Output;
use crate::{Error, Query, Row};

const QUICK: Duration = Duration::from_micros(200);
/// Runs in a row that make a statement quick.
const QUICK_RUNS: u8 = 4;

/// The file that connections open.
pub(super) struct Source {
    pub(super) path: PathBuf,
    /// The path, as errors give it.
    pub(super) place: String,
    temporary: bool,
}

impl Source {
    pub(super) fn new(path: PathBuf, temporary: bool) -> Self {
        Self {
            place: path.display().to_string(),
            path,
            temporary,
        }
    }
}

pub(crate) struct Connection {
    /// `None` once closed.
    raw: Arc<Mutex<Option<Raw>>>,
    worker: Worker,
    source: Arc<Source>,
    /// Keyed by the address and length of the text, which are cheaper to hash than it is.
    known: HashMap<[usize; 2], Known>,
}

struct Known {
    translated: Arc<str>,
    quick_runs: u8,
}

/// A failed statement.
pub(super) struct StatementError {
    pub(super) error: Error,
    /// Whether all of the prefix had run by then.
    pub(super) past_prefix: bool,
}

impl Connection {
    pub(super) async fn writer(source: &Arc<Source>, is_new: bool) -> Result<Self, Error> {
        let mut connection = Self::open(source, true).await?;
        let synchronous = if source.temporary { "OFF" } else { "FULL" };
        // A new file is marked before the log exists, so the mark is always in the file itself.
        // An old one has its catalogue read before anything is written, in case it is damaged.
        let first = if is_new {
            format!("PRAGMA auto_vacuum = INCREMENTAL; PRAGMA application_id = {APPLICATION_ID}")
        } else {
            "SELECT COUNT(*) FROM sqlite_schema".to_owned()
        };
        // Savepoints journal to the temporary store, which would otherwise be a file per group.
        // `FAST` zeroes what is deleted from a page that is being written anyway, which a purge needs.
        let settings = Query::script(format!(
            "PRAGMA foreign_keys = ON; PRAGMA synchronous = {synchronous}; {first}; PRAGMA journal_mode = WAL;
             PRAGMA cache_size = -4096; PRAGMA temp_store = MEMORY; PRAGMA secure_delete = FAST"
        ));
        connection.run(settings).await?;
        Ok(connection)
    }

    pub(super) async fn reader(source: &Arc<Source>) -> Result<Self, Error> {
        let mut connection = Self::open(source, false).await?;
        connection
            .run(Query::script("PRAGMA cache_size = -512"))
            .await?;
        Ok(connection)
    }

    async fn open(source: &Arc<Source>, writes: bool) -> Result<Self, Error> {
        let (raw, worker, known) = Default::default();
        let mut connection = Self {
            raw,
            worker,
            source: Arc::clone(source),
            known,
        };
        let path = source.path.clone();
        let open =
            move |slot: &mut Option<Raw>| Raw::open(&path, writes).map(|raw| *slot = Some(raw));
        connection.perform(false, open).await??;
        Ok(connection)
    }

    /// A temporary store never leaves the caller's thread, since a paused clock would move on meanwhile.
    async fn perform<T: Send + 'static>(
        &mut self,
        is_quick: bool,
        work: impl FnOnce(&mut Option<Raw>) -> T + Send + 'static,
    ) -> Result<T, Error> {
        if is_quick || self.source.temporary {
            return Ok(work(&mut self.raw.lock()));
        }
        let raw = Arc::clone(&self.raw);
        self.worker.run(move || work(&mut raw.lock())).await
    }

    pub(crate) async fn run(&mut self, query: Query) -> Result<Output, Error> {
        self.run_with("", query, false)
            .await
            .map_err(|failed| failed.error)
    }

    /// Runs statements that end in `COMMIT`. Only [`Error::Unreachable`] leaves the outcome open.
    ///
    /// SQLite syncs the log before it adds to the log's index. If that fails it reports a failed
    /// commit, which a restart would nevertheless find whole.
    pub(super) async fn commit(&mut self, statements: &'static str) -> Result<(), Error> {
        let detail = match self.run(crate::sql(statements)).await {
            Err(Error::Full { detail, .. }) if detail == CANNOT_GROW_LOG_INDEX => detail,
            Err(Error::Other(detail)) => detail,
            outcome => return outcome.map(drop),
        };
        Err(Error::Unreachable {
            place: self.source.place.clone(),
            detail: format!("{detail}, so the change may or may not have been stored"),
        })
    }

    /// Folds the log into the file and empties it, and tells whether readers allowed that. It waits
    /// for them only briefly, since one may be a backup.
    pub(super) async fn empty_log(&mut self) -> Result<bool, Error> {
        let checkpoint = "PRAGMA busy_timeout = 100; PRAGMA wal_checkpoint(TRUNCATE)";
        let outcome = self.run(Query::script(checkpoint)).await;
        self.run(Query::script("PRAGMA busy_timeout = 5000"))
            .await?;
        let was_busy: bool = outcome?.one()?.get(0)?;
        Ok(!was_busy)
    }

    /// Runs the statements in `prefix`, each ending in a semicolon, and then a transaction's `query`.
    pub(super) async fn run_after(
        &mut self,
        prefix: &'static str,
        query: Query,
    ) -> Result<Output, StatementError> {
        // Beginning may have to wait for another program's lock.
        let has_lock = self
            .raw
            .try_lock()
            .is_some_and(|raw| raw.as_ref().is_some_and(Raw::in_transaction));
        self.run_with(prefix, query, has_lock).await
    }

    async fn run_with(
        &mut self,
        prefix: &'static str,
        query: Query,
        may_stay: bool,
    ) -> Result<Output, StatementError> {
        let (mut key, mut is_quick, is_kept) =
            (None, false, !matches!(query.text, Text::Script(_)));
        let text = match query.text {
            Text::Static(text) => {
                let place = *key.insert([text.as_ptr().addr(), text.len()]);
                let known = self.known.entry(place).or_insert_with(|| Known {
                    translated: translate(text).into(),
                    quick_runs: 0,
                });
                is_quick = known.quick_runs >= QUICK_RUNS;
                Arc::clone(&known.translated)
            }
            Text::Native(text) => text.into(),
            Text::Script(text) => translate(&text).into(),
        };
        let work = move |raw: &mut Option<Raw>| {
            let raw = raw.as_ref().ok_or(Error::Closed)?;
            for statement in prefix.split_terminator(';') {
                raw.run(statement, &[], true)?;
            }
            let began = Instant::now();
            let output = raw.run(&text, &query.values, is_kept);
            let output = output.map_err(|error| StatementError {
                error,
                past_prefix: true,
            })?;
            Ok::<_, StatementError>((output, began.elapsed()))
        };
        let (output, time) = self.perform(may_stay && is_quick, work).await??;
        if let Some(known) = key.and_then(|key| self.known.get_mut(&key)) {
            known.quick_runs = if time > QUICK {
                0
            } else {
                known.quick_runs.saturating_add(1)
            };
        }
        Ok(output)
    }

    /// The rows of a result that may not fit in memory. Drop it before running anything else.
    pub(crate) fn stream(
        &mut self,
        text: String,
    ) -> Result<impl Stream<Item = Result<Row, Error>> + Unpin, Error> {
        let (rows, mut stream) = mpsc::channel(16);
        let raw = Arc::clone(&self.raw);
        self.worker.start(move || {
            let read = |raw: &Raw| raw.each_row(&text, |row| rows.blocking_send(Ok(row)).is_ok());
            let outcome = raw.lock().as_ref().map_or(Err(Error::Closed), read);
            if let Err(error) = outcome {
                _ = rows.blocking_send(Err(error));
            }
        })?;
        Ok(futures_util::stream::poll_fn(move |cx| {
            stream.poll_recv(cx)
        }))
    }

    pub(crate) async fn close(mut self) {
        _ = self.perform(false, |raw| raw.take().map(Raw::close)).await;
    }
}

impl From<Error> for StatementError {
    fn from(error: Error) -> Self {
        Self {
            error,
            past_prefix: false,
        }
    }
}
