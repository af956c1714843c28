//! One connection to PostgreSQL, in terms of this crate's queries and rows. Each starts with the
//! same limits and the same settings of the planner.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};
use tokio_postgres::error::Severity;
use tokio_postgres::tls::NoTlsStream;
use tokio_postgres::{AsyncMessage, Config, NoTls};

use super::errors::{Fault, Place};
use super::passwords;
use super::socket::{self, Socket};
use super::statements::Statements;
use super::url::{Server, Url};
use crate::row::Output;
use crate::{Error, FromColumn, Query, sql};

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
    pub(super) async fn dial(&self, limit: Duration) -> Result<Session, Fault> {
        let limit = self.url.connect_timeout.unwrap_or(limit);
        let servers = self.url.servers.iter().enumerate().cycle();
        let servers = servers.skip(self.first.load(Ordering::Relaxed));
        let mut best = Err(no_answer(limit));
        for (index, server) in servers.take(self.url.servers.len()) {
            let opened = timeout(limit, Session::open(&self.url, server)).await;
            match opened.unwrap_or_else(|_| Err(no_answer(limit))) {
                Ok(session) if !session.read_only => {
                    self.first.store(index, Ordering::Relaxed);
                    return Ok(session);
                }
                // What a server said tells more than another's silence.
                Err(_) if matches!(best, Err(Fault::Server(_))) => {}
                opened if best.is_err() => best = opened,
                _ => {}
            }
        }
        best
    }
}

fn no_answer(limit: Duration) -> Fault {
    Fault::Broken(format!("no answer in {limit:?}"))
}

/// The server's process for a session. Its id alone may be used again.
#[derive(Clone, Copy, Default)]
pub(super) struct Backend {
    pub(super) pid: i64,
    /// In Unix seconds, or 0 if the server hides it.
    pub(super) started: i64,
}

/// The half of a connection that moves the bytes. It has no task of its own, and works only while a
/// statement runs, so dropping a session closes its socket even if the server has gone silent.
type Transport = tokio_postgres::Connection<Box<dyn Socket>, NoTlsStream>;

pub(super) struct Session {
    statements: Statements,
    /// The lock is only there to keep the type `Sync`.
    transport: Box<Mutex<Transport>>,
    pub(super) backend: Backend,
    pub(super) opened: Instant,
    pub(super) read_only: bool,
    /// Whether commits wait for a synchronous standby.
    pub(super) has_standby: bool,
    /// Whether the server sent a warning during the latest statement.
    pub(super) warned: bool,
}

impl Session {
    async fn open(url: &Url, server: &Server) -> Result<Self, Fault> {
        let socket = socket::open(url, server).await?;
        // The socket has seen to TLS already.
        let (client, transport) = login(url, server).connect_raw(socket, NoTls).await?;
        let mut session = Self {
            statements: Statements::new(client),
            transport: Box::new(Mutex::new(transport)),
            backend: Backend::default(),
            opened: Instant::now(),
            read_only: false,
            has_standby: false,
            warned: false,
        };
        let identify = "SELECT pg_backend_pid()::bigint, COALESCE((
            SELECT extract(epoch FROM backend_start)::bigint FROM pg_stat_get_activity(pg_backend_pid())), 0)";
        let (pid, started) = session.fetch_pair(identify).await?;
        session.backend = Backend { pid, started };
        session.refresh().await?;
        Ok(session)
    }

    /// Shows that the server still answers, and reads the settings that a failover changes.
    pub(super) async fn refresh(&mut self) -> Result<(), Fault> {
        let settings = "SELECT current_setting('transaction_read_only') = 'on',
            current_setting('synchronous_standby_names') <> ''
            AND current_setting('synchronous_commit') NOT IN ('off', 'local')";
        (self.read_only, self.has_standby) = self.fetch_pair(settings).await?;
        Ok(())
    }

    async fn fetch_pair<T: FromColumn>(&mut self, text: &'static str) -> Result<(T, T), Fault> {
        let row = self.run(sql(text)).await?.one();
        let pair = row.and_then(|row| Ok((row.get(0)?, row.get(1)?)));
        pair.map_err(|error| Fault::Broken(error.to_string()))
    }

    /// Says goodbye, so that the server logs no lost connection.
    pub(super) async fn close(self) {
        drop(self.statements);
        _ = timeout(Duration::from_secs(1), self.transport.into_inner()).await;
    }

    pub(super) async fn run(&mut self, query: Query) -> Result<Output, Fault> {
        self.warned = false;
        let mut statement = pin!(self.statements.run(query));
        tokio::select! {
            biased;
            outcome = &mut statement => outcome,
            fault = carry(self.transport.get_mut(), &mut self.warned) => {
                // The answer, or the server's reason for hanging up, may have come just before.
                statement.now_or_never().unwrap_or(Err(fault))
            }
        }
    }

    /// Runs a statement that the server should answer at once. Drop the session if this fails.
    pub(super) async fn ask(
        &mut self,
        query: Query,
        limit: Duration,
        place: &Place,
    ) -> Result<Output, Error> {
        let outcome = timeout(limit, self.run(query)).await;
        let outcome = outcome.unwrap_or_else(|_| Err(no_answer(limit)));
        outcome.map_err(|fault| place.classify(fault))
    }
}

/// Moves bytes until the connection ends, and says why it did.
async fn carry(transport: &mut Transport, warned: &mut bool) -> Fault {
    loop {
        match poll_fn(|cx| transport.poll_message(cx)).await {
            Some(Ok(AsyncMessage::Notice(notice)))
                if notice.parsed_severity() == Some(Severity::Warning) =>
            {
                *warned = true;
                tracing::warn!("PostgreSQL warns: {}", notice.message());
            }
            Some(Ok(_)) => {}
            Some(Err(error)) => return error.into(),
            None => return Fault::Broken("connection closed".into()),
        }
    }
}

/// Our settings come after the URL's `options`, so they win.
fn login(url: &Url, server: &Server) -> Config {
    let (idle, statement) = (IDLE_LIMIT.as_millis(), STATEMENT_LIMIT.as_millis());
    let mut options = vec![
        url.options.clone(),
        format!("idle_in_transaction_session_timeout={idle}"),
        format!("statement_timeout={statement}"),
        // No other limit ends a session that is stuck writing to a replica that is not reading.
        format!("tcp_user_timeout={idle}"),
        "client_min_messages=warning".into(),
        // A value that is cast to text then reads the same on every server.
        "DateStyle=ISO,MDY".into(),
        "TimeZone=UTC".into(),
        "extra_float_digits=2".into(),
    ];
    options.extend(PLANNER_OFF.map(|setting| format!("{setting}=off")));
    let password = url.password.clone();
    let password = password.or_else(|| passwords::look_up(url, server));

    let mut config = Config::new();
    config.user(&url.user).dbname(&url.database);
    // With an empty one, it is the server that refuses the login, and says so.
    config.password(password.unwrap_or_default());
    config.options(options.join(" -c "));
    if let Some(name) = &url.application_name {
        config.application_name(name);
    }
    config
}
