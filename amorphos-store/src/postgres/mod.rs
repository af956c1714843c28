//! The shared database: a pool of connections to PostgreSQL, each wait with a deadline.

mod url;

use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::pool::PoolConnection;
use sqlx::postgres::{PgConnection, PgPool, PgPoolOptions, PgRow};
use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection as _, Either, Executor, Row as _, SqlSafeStr,
    TypeInfo, ValueRef,
};
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout};

use self::url::parse;
use crate::completion::to_completion;
use crate::query::Text;
use crate::row::{Cell, Output};
use crate::value::Kind;
use crate::{Error, Query, Row};

const CONNECTIONS: u32 = 16;
const CONNECT_LIMIT: Duration = Duration::from_secs(10);
const ACQUIRE_LIMIT: Duration = Duration::from_secs(3);
/// The server ends a transaction that is idle this long, which frees a paused replica's locks.
const IDLE_LIMIT: Duration = Duration::from_secs(5);
/// Longer than `IDLE_LIMIT`, so that waiting for such a lock succeeds.
const STATEMENT_LIMIT: Duration = Duration::from_secs(15);
/// How long the server keeps a place in the line for a lock. It outlasts the second after which
/// the server looks for deadlocks.
const LOCK_SLICE: Duration = Duration::from_millis(1500);
const LONG_STATEMENT_LIMIT: Duration = Duration::from_secs(3600);
/// How much longer than the server's own limit to wait before taking it for gone.
const GRACE: Duration = Duration::from_secs(5);

/// Leaves the planner what SQLite's has: loops over indexes. A queue goes from empty to huge faster
/// than its statistics or a connection's cached plans follow, and a plan made for an empty table
/// would read all of it for each message. A scan that cannot be avoided is then priced so high
/// that it would be compiled, hence `jit`.
const PLANNER_OFF: [&str; 6] = [
    "enable_seqscan",
    "enable_bitmapscan",
    "enable_hashjoin",
    "enable_mergejoin",
    "enable_sort",
    "jit",
];

pub(crate) struct Postgres {
    pool: PgPool,
    place: Arc<str>,
}

impl Postgres {
    pub(crate) async fn connect(url: &str) -> Result<Self, Error> {
        let options = parse(url)?.disable_statement_logging().options([
            (
                "idle_in_transaction_session_timeout",
                IDLE_LIMIT.as_millis().to_string(),
            ),
            ("statement_timeout", STATEMENT_LIMIT.as_millis().to_string()),
            // No other limit ends a session that is stuck writing to a replica that is not reading.
            ("tcp_user_timeout", IDLE_LIMIT.as_millis().to_string()),
            ("client_min_messages", "warning".to_owned()),
        ]);
        let options = options.options(PLANNER_OFF.map(|setting| (setting, "off")));
        let place = format!(
            "PostgreSQL database `{}` at {}:{}",
            options.get_database().unwrap_or(options.get_username()),
            options.get_host(),
            options.get_port()
        );
        // The pool would hide the cause of a failure behind its timeout.
        let probe = async { options.connect().await?.close().await };
        let probe = timeout(CONNECT_LIMIT, probe).await;
        probe
            .map_err(|_| silent(&place, CONNECT_LIMIT))?
            .map_err(|error| classify(&place, error))?;
        // The pool tests a connection before lending it, and so gets over a restart.
        let pool = PgPoolOptions::new()
            .max_connections(CONNECTIONS)
            .acquire_timeout(ACQUIRE_LIMIT)
            .connect_lazy_with(options);
        Ok(Self {
            pool,
            place: place.into(),
        })
    }

    pub(crate) fn place(&self) -> &str {
        &self.place
    }

    pub(crate) async fn run(&self, query: Query) -> Result<Output, Error> {
        let mut lease = self.lease().await?;
        to_completion(async move { lease.run(query).await }).await
    }

    pub(crate) async fn begin(&self) -> Result<Lease, Error> {
        let mut lease = self.lease().await?;
        to_completion(async move {
            // Locks only order what is read after them if each statement takes a new snapshot.
            lease
                .run(Query::script("BEGIN ISOLATION LEVEL READ COMMITTED"))
                .await?;
            lease.in_transaction = true;
            Ok(lease)
        })
        .await
    }

    pub(crate) async fn close(&self) {
        // A transaction that somebody forgot must not hold up a shutdown.
        let _ = timeout(IDLE_LIMIT, self.pool.close()).await;
    }

    async fn lease(&self) -> Result<Lease, Error> {
        let connection = self.pool.acquire().await;
        Ok(Lease {
            connection: Some(connection.map_err(|error| classify(&self.place, error))?),
            place: Arc::clone(&self.place),
            limit: STATEMENT_LIMIT,
            last_used: Instant::now(),
            in_transaction: false,
            usable: true,
        })
    }
}

/// A connection on loan from the pool, which gets it back only outside a transaction.
pub(crate) struct Lease {
    connection: Option<PoolConnection<sqlx::Postgres>>,
    place: Arc<str>,
    limit: Duration,
    last_used: Instant,
    in_transaction: bool,
    usable: bool,
}

impl Lease {
    pub(crate) async fn run(&mut self, query: Query) -> Result<Output, Error> {
        let connection = self.connection.as_mut().ok_or(Error::Closed)?;
        let overdue = self.in_transaction && self.last_used.elapsed() >= IDLE_LIMIT;
        let limit = self.limit + GRACE;
        self.usable = false;
        let outcome = timeout(limit, execute(connection, query)).await;
        let outcome = outcome.map_err(|_| silent(&self.place, limit))?;
        let outcome = outcome.map_err(|error| classify(&self.place, error));
        self.last_used = Instant::now();
        self.usable = !matches!(outcome, Err(Error::Unreachable { .. } | Error::Revoked));
        match outcome {
            // The server's reason for hanging up can be lost with the socket.
            Err(Error::Unreachable { .. }) if overdue => Err(Error::Revoked),
            outcome => outcome,
        }
    }

    pub(crate) async fn commit(mut self) -> Result<(), Error> {
        self.run(Query::script("COMMIT")).await?;
        self.in_transaction = false;
        Ok(())
    }

    /// A statement that waits a while for a lock, and says whether it got it. A waiter must keep
    /// asking, or a paused replica's would each get the lock in turn and sit on it for `IDLE_LIMIT`.
    pub(crate) fn wait_for_lock(&self, key: i64, began: Instant) -> Result<Query, Error> {
        if began.elapsed() >= self.limit {
            return Err(Error::Busy {
                place: self.place.to_string(),
                detail: format!("a lock was not to be had in {:?}", self.limit),
            });
        }
        Ok(Query::script(format!(
            "DO $$ BEGIN SET LOCAL lock_timeout = {}; PERFORM pg_advisory_xact_lock({key}); \
             SET LOCAL lock_timeout = DEFAULT; EXCEPTION WHEN lock_not_available THEN END $$; \
             SELECT pg_try_advisory_xact_lock({key})",
            LOCK_SLICE.as_millis()
        )))
    }

    /// Waits longer from now on, and returns the statement that makes the server do the same.
    pub(crate) fn extend_deadlines(&mut self) -> Query {
        self.limit = LONG_STATEMENT_LIMIT;
        Query::script(format!(
            "SET LOCAL statement_timeout = {}",
            self.limit.as_millis()
        ))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some(mut connection) = self.connection.take() else {
            return;
        };
        match Handle::try_current() {
            Ok(_) if self.usable && !self.in_transaction => drop(connection),
            Ok(runtime) if self.usable => {
                runtime.spawn(async move {
                    let rollback = timeout(GRACE, connection.execute("ROLLBACK")).await;
                    if !matches!(rollback, Ok(Ok(_))) {
                        drop(connection.detach());
                    }
                });
            }
            // Closing the socket rolls back too.
            _ => drop(connection.detach()),
        }
    }
}

async fn execute(connection: &mut PgConnection, query: Query) -> sqlx::Result<Output> {
    let bound = |text| {
        let bind = |statement: sqlx::query::Query<'static, _, _>, value: crate::Value| match value.0
        {
            Kind::Integer(number) => statement.bind(number),
            Kind::Text(text) => statement.bind(text),
            Kind::Bytes(bytes) => statement.bind(bytes),
            Kind::Integers(list) => statement.bind(list),
            Kind::Texts(list) => statement.bind(list),
        };
        query
            .values
            .into_iter()
            .fold(sqlx::query::<sqlx::Postgres>(text), bind)
    };
    let mut results = match query.text {
        Text::Static(text) => connection.fetch_many(bound(text.into_sql_str())),
        Text::Native(text) => connection.fetch_many(bound(AssertSqlSafe(text).into_sql_str())),
        Text::Script(text) => connection.fetch_many(AssertSqlSafe(text)),
    };
    let mut output = Output::default();
    while let Some(result) = results.try_next().await? {
        match result {
            Either::Left(done) => output.changed = done.rows_affected(),
            Either::Right(row) => output.rows.push(decode(&row)?),
        }
    }
    Ok(output)
}

fn decode(row: &PgRow) -> sqlx::Result<Row> {
    let cell = |index| {
        let value = row.try_get_raw(index)?;
        if value.is_null() {
            return Ok(Cell::Null);
        }
        Ok(match value.type_info().name() {
            "INT8" => Cell::Integer(row.try_get_unchecked(index)?),
            "INT4" => Cell::Integer(row.try_get_unchecked::<i32, _>(index)?.into()),
            "INT2" => Cell::Integer(row.try_get_unchecked::<i16, _>(index)?.into()),
            "BOOL" => Cell::Integer(row.try_get_unchecked::<bool, _>(index)?.into()),
            "TEXT" | "VARCHAR" | "NAME" => Cell::Text(row.try_get_unchecked(index)?),
            "BYTEA" => Cell::Bytes(row.try_get_unchecked(index)?),
            other => Cell::Unsupported(other.to_owned()),
        })
    };
    (0..row.len()).map(cell).collect::<Result<_, _>>().map(Row)
}

fn silent(place: &str, limit: Duration) -> Error {
    Error::Unreachable {
        place: place.to_owned(),
        detail: format!("no answer in {limit:?}"),
    }
}

fn classify(place: &str, error: sqlx::Error) -> Error {
    let place = place.to_owned();
    let error = match error {
        sqlx::Error::Database(error) => error,
        sqlx::Error::PoolClosed => return Error::Closed,
        sqlx::Error::PoolTimedOut => {
            let detail = format!("no connection was to be had in {ACQUIRE_LIMIT:?}");
            return Error::Unreachable { place, detail };
        }
        sqlx::Error::Io(_) | sqlx::Error::Tls(_) | sqlx::Error::Protocol(_) => {
            let detail = error.to_string();
            return Error::Unreachable { place, detail };
        }
        error => return Error::Other(format!("a statement failed on {place}: {error}")),
    };
    let detail = error.message().to_owned();
    let code = error.code().unwrap_or_default();
    // SQLSTATE: a class of two characters, then the condition.
    match code.split_at_checked(2).unwrap_or_default() {
        ("23", _) => Error::Constraint { detail },
        ("25", "P03") => Error::Revoked,
        ("53", "100") => Error::Full { place, detail },
        ("XX", "001" | "002") => Error::Damaged { place, detail },
        // Deadlock, lock timeout, statement timeout.
        ("40", _) | ("55", "P03") | ("57", "014") => Error::Busy { place, detail },
        // Connection lost, out of resources, shutting down, I/O error, demoted to a standby.
        ("08" | "53" | "57" | "58", _) | ("25", "006") => Error::Unreachable { place, detail },
        ("28" | "3D", _) => Error::Other(format!(
            "cannot log in to {place}: {detail}; check the user, password and database in the URL"
        )),
        _ => Error::Other(format!("a statement failed on {place}: {detail}")),
    }
}
