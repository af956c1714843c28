//! Connects to a native server, and keeps a few idle connections. One on which somebody has logged
//! in is never shared, and no failure reveals the server's address.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use amorphos::{Failure, Host, HostName};
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use crate::backoff::FIRST_DELAY;
use crate::{Limits, Options, Reader, Stream, Writer};

const MOST_IDLE: usize = 8;
/// Short, so that a server seldom closes an idle connection just as it is used again.
const LONGEST_IDLE: Duration = Duration::from_secs(4);

/// The way to a native server. The operator chose its address, so the host's address policy does
/// not apply. Clones share the limit `upstream-connections`.
#[derive(Clone)]
pub struct Upstream(Arc<Shared>);

struct Shared {
    server: HostName,
    tls: bool,
    limits: Limits,
    permits: Arc<Semaphore>,
    idle: Mutex<Vec<(Instant, Reader, Writer)>>,
}

impl Upstream {
    /// The upstream that `options` name, if any. Nothing is dialled yet.
    pub fn new(options: &Options) -> Option<Self> {
        let permits = options
            .limits
            .upstream_connections
            .min(Semaphore::MAX_PERMITS);
        Some(Self(Arc::new(Shared {
            server: options.upstream.clone()?,
            tls: options.upstream_tls == Some(true),
            limits: options.limits.clone(),
            permits: Arc::new(Semaphore::new(permits)),
            idle: Mutex::default(),
        })))
    }

    /// Its host and port.
    pub fn server(&self) -> &HostName {
        &self.0.server
    }

    /// Makes a new connection, within `upstream-timeout`.
    pub async fn connect(&self, host: &Host) -> Result<Stream, Failure> {
        let Shared {
            server,
            tls,
            limits,
            permits,
            idle,
        } = &*self.0;
        if permits.available_permits() == 0 {
            idle.lock().pop();
        }
        let permit = Arc::clone(permits).try_acquire_owned().map_err(|_| {
            Failure::overloaded(format!(
                "the limit upstream-connections of {} is reached",
                limits.upstream_connections
            ))
        })?;
        self.within(async {
            let socket = match server.ip() {
                Some(ip) => TcpStream::connect((ip, server.port())).await,
                None => TcpStream::connect((server.host(), server.port())).await,
            };
            let socket = socket.map_err(|error| self.fault(error))?;
            _ = socket.set_nodelay(true);
            Ok(Stream {
                io: match tls {
                    true => Box::new(
                        host.tls()
                            .connect(server, socket)
                            .await
                            .map_err(|error| self.fault(error))?,
                    ),
                    false => Box::new(socket),
                },
                write_timeout: limits.write_timeout,
                _permit: Some(permit),
            })
        })
        .await
    }

    /// A connection that was [given back](Self::give_back) and is still open, or else a new one.
    pub async fn borrow(&self, host: &Host) -> Result<(Reader, Writer), Failure> {
        loop {
            let Some((since, mut reader, writer)) = self.0.idle.lock().pop() else {
                break;
            };
            if since.elapsed() < LONGEST_IDLE && reader.is_quiet() {
                return Ok((reader, writer));
            }
        }
        Ok(self.connect(host).await?.split())
    }

    /// Keeps a connection for anyone's next request. It must have no reply outstanding, and nobody
    /// may ever have logged in on it.
    pub fn give_back(&self, reader: Reader, writer: Writer) {
        let mut idle = self.0.idle.lock();
        idle.retain(|(since, ..)| since.elapsed() < LONGEST_IDLE);
        if idle.len() < MOST_IDLE {
            idle.push((Instant::now(), reader, writer));
        }
    }

    /// Writes to one of its connections. An error is a [`fault`](Self::fault).
    pub async fn send(&self, writer: &mut Writer, bytes: impl AsRef<[u8]>) -> Result<(), Failure> {
        writer.send(bytes).await.map_err(|error| self.fault(error))
    }

    /// Gives `exchange` the limit `upstream-timeout`. Drop its connection if this fails.
    pub async fn within<T>(
        &self,
        exchange: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let limit = self.0.limits.upstream_timeout;
        timeout(limit, exchange).await.unwrap_or_else(|_| {
            Err(self.fault(format_args!(
                "no reply within the limit upstream-timeout of {limit:?}"
            )))
        })
    }

    /// Waits before a login that the upstream has refused is answered, to slow guessing.
    /// [`Accounts::verify`](crate::Accounts::verify) does its own waiting.
    pub async fn delay_failed_login(&self) {
        sleep(FIRST_DELAY).await;
    }

    /// Logs what went wrong, and gives an `unavailable` that does not reveal the upstream's address.
    pub fn fault(&self, cause: impl Display) -> Failure {
        tracing::warn!(upstream = %self.0.server, %cause, "the upstream failed");
        Failure::unavailable(
            "the upstream server is not available; the details are in its host's log",
        )
    }
}

crate::debug_only! { Upstream {} }
