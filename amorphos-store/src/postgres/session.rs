//! One connection to PostgreSQL, in terms of this crate's queries and rows. Each starts with the
//! same limits and the same settings of the planner.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::postgres::{PgConnection, PgRow};
use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection as _, Either, Executor, Row as _, SqlSafeStr,
    TypeInfo, ValueRef,
};
use tokio::time::{Instant, timeout};

use super::tunnel::{self, Tunnel};
use super::url::{Server, Url};
use crate::query::Text;
use crate::row::{Cell, Output};
use crate::value::Kind;
use crate::{Query, Row};

/// The server ends a transaction that is idle this long, which frees a paused replica's locks.
pub(super) const IDLE_LIMIT: Duration = Duration::from_secs(5);
/// Longer than `IDLE_LIMIT`, so that waiting for such a lock succeeds.
pub(super) const STATEMENT_LIMIT: Duration = Duration::from_secs(15);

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

/// Opens sessions with whichever of the URL's servers can write.
pub(super) struct Dialer {
    url: Url,
    /// The server that could last.
    first: AtomicUsize,
}

impl Dialer {
    pub(super) fn new(url: Url) -> Self {
        let first = AtomicUsize::new(0);
        Self { url, first }
    }

    /// Gives each server `limit`, unless the URL sets one. A read-only session is the last resort.
    pub(super) async fn dial(&self, limit: Duration) -> sqlx::Result<Session> {
        let limit = self.url.connect_timeout.unwrap_or(limit);
        let servers = self.url.servers.iter().enumerate().cycle();
        let servers = servers.skip(self.first.load(Ordering::Relaxed));
        let mut best = Err(no_answer(limit));
        for (index, server) in servers.take(self.url.servers.len()) {
            let opened = timeout(limit, Session::open(server)).await;
            match opened.unwrap_or_else(|_| Err(no_answer(limit))) {
                Ok(session) if !session.read_only => {
                    self.first.store(index, Ordering::Relaxed);
                    return Ok(session);
                }
                // What a server said tells more than another's silence.
                Err(_) if matches!(best, Err(sqlx::Error::Database(_))) => {}
                opened if best.is_err() => best = opened,
                _ => {}
            }
        }
        best
    }
}

fn no_answer(limit: Duration) -> sqlx::Error {
    io::Error::new(io::ErrorKind::TimedOut, format!("no answer in {limit:?}")).into()
}

/// The server's process for a session. Its id alone may be used again.
#[derive(Clone, Copy)]
pub(super) struct Backend {
    pub(super) pid: i64,
    /// In Unix seconds, or 0 if the server hides it.
    pub(super) started: i64,
}

pub(super) struct Session {
    raw: PgConnection,
    tunnel: Option<Tunnel>,
    pub(super) backend: Backend,
    pub(super) opened: Instant,
    pub(super) read_only: bool,
    /// Whether commits wait for a synchronous standby.
    pub(super) has_standby: bool,
}

impl Session {
    async fn open(server: &Server) -> sqlx::Result<Self> {
        let millis = |limit: Duration| limit.as_millis().to_string();
        let options = server.options()?.disable_statement_logging().options([
            ("idle_in_transaction_session_timeout", millis(IDLE_LIMIT)),
            ("statement_timeout", millis(STATEMENT_LIMIT)),
            // No other limit ends a session that is stuck writing to a replica that is not reading.
            ("tcp_user_timeout", millis(IDLE_LIMIT)),
            ("client_min_messages", "warning".to_owned()),
        ]);
        let options = options.options(PLANNER_OFF.map(|setting| (setting, "off")));
        let (mut raw, tunnel) = tunnel::connect(options, &server.tls).await?;
        let identify = "SELECT pg_backend_pid()::bigint, COALESCE((
            SELECT extract(epoch FROM backend_start)::bigint FROM pg_stat_get_activity(pg_backend_pid())), 0)";
        let row = raw.fetch_one(identify).await?;
        let mut session = Self {
            raw,
            tunnel,
            backend: Backend {
                pid: row.try_get(0)?,
                started: row.try_get(1)?,
            },
            opened: Instant::now(),
            read_only: false,
            has_standby: false,
        };
        session.refresh().await?;
        Ok(session)
    }

    /// Shows that the server still answers, and reads the settings that a failover changes.
    pub(super) async fn refresh(&mut self) -> sqlx::Result<()> {
        let settings = sqlx::query::<sqlx::Postgres>(
            "SELECT current_setting('transaction_read_only') = 'on',
                current_setting('synchronous_standby_names') <> ''
                AND current_setting('synchronous_commit') NOT IN ('off', 'local')",
        );
        let row = self.raw.fetch_one(settings).await?;
        (self.read_only, self.has_standby) = (row.try_get(0)?, row.try_get(1)?);
        Ok(())
    }

    /// Says goodbye, so that the server logs no lost connection.
    pub(super) async fn close(self) {
        _ = timeout(Duration::from_secs(1), self.raw.close()).await;
        if let Some(tunnel) = self.tunnel {
            tunnel.finish().await;
        }
    }

    pub(super) async fn run(&mut self, query: Query) -> sqlx::Result<Output> {
        let connection = &mut self.raw;
        let bound = |text| {
            let bind =
                |statement: sqlx::query::Query<'static, _, _>, value: crate::Value| match value.0 {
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
