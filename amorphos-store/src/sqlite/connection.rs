//! One SQLite connection, in terms of this crate's queries, rows and errors. No type of sqlx leaves it.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::{Stream, StreamExt, TryStreamExt};
use sqlx::sqlite::{SqliteConnectOptions, SqliteConnection, SqliteRow};
use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection as _, Either, Executor, Row as _, SqlSafeStr,
    TypeInfo, ValueRef,
};

use super::dialect::translate;
use super::folder::APPLICATION_ID;
use crate::query::Text;
use crate::row::{Cell, Output};
use crate::value::Kind;
use crate::{Error, Query, Row};

const CANNOT_GROW_LOG_INDEX: &str = "the disk is full, and the log's index cannot grow";

/// The file that connections open.
pub(super) struct Source {
    path: PathBuf,
    place: String,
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

    pub(super) fn path(&self) -> &std::path::Path {
        &self.path
    }

    pub(super) fn place(&self) -> &str {
        &self.place
    }

    fn options(&self) -> SqliteConnectOptions {
        SqliteConnectOptions::new()
            .filename(&self.path)
            .disable_statement_logging()
    }

    /// Blocking is sound here because sqlx serves the future from a thread of its own.
    async fn drive<T>(&self, work: impl Future<Output = sqlx::Result<T>>) -> Result<T, Error> {
        let outcome = if self.temporary {
            futures_executor::block_on(work)
        } else {
            work.await
        };
        outcome.map_err(|error| self.classify(error))
    }

    fn classify(&self, error: sqlx::Error) -> Error {
        const BUSY: i32 = 5;
        const LOCKED: i32 = 6;
        const IO: i32 = 10;
        const CORRUPT: i32 = 11;
        const FULL: i32 = 13;
        const CANNOT_OPEN: i32 = 14;
        const CONSTRAINT: i32 = 19;
        const NOT_A_DATABASE: i32 = 26;
        const LOG_INDEX_SIZE: i32 = IO | (19 << 8);

        let place = self.place.clone();
        let (code, detail) = match error.as_database_error() {
            Some(error) => (
                error.code().and_then(|code| code.parse().ok()).unwrap_or(0),
                error.message().to_owned(),
            ),
            None => (0, error.to_string()),
        };
        match (code & 0xff, code) {
            (FULL, _) => Error::Full { place, detail },
            (_, LOG_INDEX_SIZE) => Error::Full {
                place,
                detail: CANNOT_GROW_LOG_INDEX.to_owned(),
            },
            (CORRUPT | NOT_A_DATABASE, _) => Error::Damaged { place, detail },
            (BUSY | LOCKED, _) => Error::Busy { place, detail },
            (IO | CANNOT_OPEN, _) => Error::Unreachable { place, detail },
            (CONSTRAINT, _) => Error::Constraint { detail },
            _ => Error::Other(format!("a statement failed on {place}: {detail}")),
        }
    }
}

pub(crate) struct Connection {
    raw: SqliteConnection,
    source: Arc<Source>,
    /// Keyed by the address and length of prefix and text, which are cheaper to hash than they are.
    translations: HashMap<[usize; 4], Arc<str>>,
}

/// A failed statement.
pub(super) struct StatementError {
    pub(super) error: Error,
    /// Whether all of the prefix had run by then.
    pub(super) past_prefix: bool,
}

impl Connection {
    pub(super) async fn writer(source: &Arc<Source>, is_new: bool) -> Result<Self, Error> {
        // A statement is prepared once for each prefix that it comes with.
        let options = source.options().statement_cache_capacity(256);
        let mut connection = Self::open(source, options).await?;
        let synchronous = if source.temporary { "OFF" } else { "FULL" };
        // A new file is marked before the log exists, so the mark is always in the file itself.
        // An old one has its catalogue read before anything is written, in case it is damaged.
        let first = if is_new {
            format!("PRAGMA auto_vacuum = INCREMENTAL; PRAGMA application_id = {APPLICATION_ID}")
        } else {
            "SELECT COUNT(*) FROM sqlite_schema".to_owned()
        };
        // Savepoints journal to the temporary store, which would otherwise be a file per group.
        let settings = Query::script(format!(
            "PRAGMA synchronous = {synchronous}; {first}; PRAGMA journal_mode = WAL;
             PRAGMA cache_size = -4096; PRAGMA temp_store = MEMORY"
        ));
        connection.run(settings).await?;
        Ok(connection)
    }

    pub(super) async fn reader(source: &Arc<Source>) -> Result<Self, Error> {
        let options = source
            .options()
            .read_only(true)
            .pragma("cache_size", "-512");
        Self::open(source, options).await
    }

    async fn open(source: &Arc<Source>, options: SqliteConnectOptions) -> Result<Self, Error> {
        Ok(Self {
            raw: source.drive(options.connect()).await?,
            source: Arc::clone(source),
            translations: HashMap::new(),
        })
    }

    pub(crate) async fn run(&mut self, query: Query) -> Result<Output, Error> {
        self.run_after("", query)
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
        let was_busy: bool = crate::row::required(outcome?.rows.pop())?.get(0)?;
        Ok(!was_busy)
    }

    /// Runs the statements in `prefix`, each ending in a semicolon, and then `query`, in one trip
    /// to the connection's thread.
    pub(super) async fn run_after(
        &mut self,
        prefix: &'static str,
        query: Query,
    ) -> Result<Output, StatementError> {
        let persistent = !matches!(query.text, Text::Script(_));
        let text = match query.text {
            Text::Static(text) => {
                let key = [
                    prefix.as_ptr().addr(),
                    prefix.len(),
                    text.as_ptr().addr(),
                    text.len(),
                ];
                let whole = || format!("{prefix}{}", translate(text)).into();
                let whole = self.translations.entry(key).or_insert_with(whole);
                AssertSqlSafe(Arc::clone(whole)).into_sql_str()
            }
            Text::Native(text) => AssertSqlSafe(format!("{prefix}{text}")).into_sql_str(),
            Text::Script(text) => {
                AssertSqlSafe(format!("{prefix}{}", translate(&text))).into_sql_str()
            }
        };
        let mut statement = sqlx::query(text).persistent(persistent);
        for value in query.values {
            statement = match value.0 {
                Kind::Integer(number) => statement.bind(number),
                Kind::Text(text) => statement.bind(text),
                Kind::Bytes(bytes) => statement.bind(bytes),
                Kind::Integers(list) => statement.bind(serde_json::Value::from(list).to_string()),
                Kind::Texts(list) => statement.bind(serde_json::Value::from(list).to_string()),
            };
        }

        let mut finished = 0;
        let mut results = self.raw.fetch_many(statement);
        let outcome = self.source.drive(async {
            let mut output = Output::default();
            while let Some(result) = results.try_next().await? {
                match result {
                    Either::Left(done) => {
                        finished += 1;
                        output.changed = done.rows_affected();
                    }
                    Either::Right(row) => output.rows.push(decode(&row)?),
                }
            }
            Ok(output)
        });
        outcome.await.map_err(|error| StatementError {
            error,
            past_prefix: finished >= prefix.matches(';').count(),
        })
    }

    /// The rows of a result that may not fit in memory.
    pub(crate) fn stream(
        &mut self,
        text: String,
    ) -> impl Stream<Item = Result<Row, Error>> + Unpin {
        let source = &self.source;
        self.raw.fetch(AssertSqlSafe(text)).map(|row| {
            row.and_then(|row| decode(&row))
                .map_err(|error| source.classify(error))
        })
    }

    pub(crate) async fn close(self) {
        if let Err(error) = self.source.drive(self.raw.close()).await {
            tracing::warn!(%error, "a database connection did not close cleanly");
        }
    }
}

fn decode(row: &SqliteRow) -> sqlx::Result<Row> {
    let cell = |index| {
        let value = row.try_get_raw(index)?;
        if value.is_null() {
            return Ok(Cell::Null);
        }
        Ok(match value.type_info().name() {
            "INTEGER" => Cell::Integer(row.try_get_unchecked(index)?),
            "TEXT" => Cell::Text(row.try_get_unchecked(index)?),
            "BLOB" => Cell::Bytes(row.try_get_unchecked(index)?),
            other => Cell::Unsupported(other.to_owned()),
        })
    };
    (0..row.len()).map(cell).collect::<Result<_, _>>().map(Row)
}
