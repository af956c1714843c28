//! Kept HTTPS connections to one host. A request is written at most once, and never to a connection
//! that the server may be closing.

use std::error::Error as _;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amorphos_core::HostName;
use bytes::Bytes;
use futures_util::{Stream, stream};
use http::{Request, Response, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout};

use super::keep_alive::{KeepAlive, WATCHED_FOR};
use super::socket::{Progress, USER_AGENT};
use super::{Dialer, Reached, Reply, TlsStream};
use crate::base::{Error, ErrorKind};

const READ_BUFFER: usize = 64 << 10;
const MOST_IDLE: usize = 16;
/// Even a busy connection is replaced after this, so that a name which moves is followed.
const LONGEST_LIFE: Duration = Duration::from_secs(300);
/// The most that is read of the reply to a post.
const REPLY_BYTES: usize = 16 << 10;
/// How long the body of the reply to a post is waited for. Its status has settled the outcome.
const BODY_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Pool {
    dialer: Arc<Dialer>,
    host: HostName,
    /// Shared by the pools for one host, so that it outlasts them.
    keep_alive: Arc<Mutex<KeepAlive>>,
    /// The one used last is last.
    idle: Mutex<Vec<Connection>>,
    progress: Progress,
}

struct Connection {
    sender: SendRequest<Full<Bytes>>,
    server: Option<Reached>,
    opened: Instant,
    /// `None` while it is in use, and once it has ended.
    idle_since: Arc<Mutex<Option<Instant>>>,
}

/// A close that we cause says nothing of the server.
impl Drop for Connection {
    fn drop(&mut self) {
        self.idle_since.lock().take();
    }
}

impl Pool {
    pub(super) fn new(
        dialer: Arc<Dialer>,
        host: HostName,
        keep_alive: Arc<Mutex<KeepAlive>>,
    ) -> Self {
        Self {
            dialer,
            host,
            keep_alive,
            idle: Mutex::default(),
            progress: Progress::default(),
        }
    }

    /// Changes as requests that the network held back move on.
    pub(crate) fn progress(&self) -> u64 {
        self.progress.load(Relaxed)
    }

    /// Fetches `path`, on a connection that is not kept: strangers choose what we fetch.
    pub(super) async fn get(&self, path: &str, limit: usize) -> Result<Reply, Error> {
        let request = Request::get(path)
            .header(header::ACCEPT, "application/json, */*;q=0.1")
            .header(header::CONNECTION, "close");
        let (response, connection) = self.send(self.complete(request, Bytes::new())?).await?;
        let (mut reply, body) = Reply::begin(response, path, connection.server);
        read(body, &mut reply, limit).await;
        Ok(reply)
    }

    /// Fetches `path`, and gives the body as it comes. The connection is kept if all of that is read.
    pub(crate) async fn download(
        &self,
        path: &str,
        headers: &[(&str, &str)],
    ) -> Result<(Reply, impl Stream<Item = Result<Bytes, Error>> + use<'_>), Error> {
        let mut request = Request::get(path);
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        if !path.starts_with('/') {
            let message = format!("{} gave a path that does not start with a slash", self.host);
            return Err(Error::new(ErrorKind::Refused, message));
        }
        let (response, connection) = self.send(self.complete(request, Bytes::new())?).await?;
        let (reply, body) = Reply::begin(response, path, connection.server);
        let next = move |(mut body, connection): (Incoming, Connection)| async move {
            let Some(frame) = body.frame().await else {
                self.keep(connection);
                return Ok(None);
            };
            let data = frame.map_err(|error| self.broken(&error))?.into_data();
            Ok(Some((data.unwrap_or_default(), (body, connection))))
        };
        Ok((reply, stream::try_unfold((body, connection), next)))
    }

    /// Makes a request of any method, on a connection that is not kept.
    #[cfg(feature = "acme")]
    pub(crate) async fn exchange(
        &self,
        head: http::request::Parts,
        body: Bytes,
        limit: usize,
    ) -> Result<Reply, Error> {
        let path = head.uri.path_and_query().map_or("/", |path| path.as_str());
        let mut request = Request::builder().method(head.method).uri(path);
        if let Some(kind) = head.headers.get(header::CONTENT_TYPE) {
            request = request.header(header::CONTENT_TYPE, kind);
        }
        let (response, connection) = self.send(self.complete(request, body)?).await?;
        let (mut reply, body) = Reply::begin(response, path, connection.server);
        read(body, &mut reply, limit).await;
        Ok(reply)
    }

    pub(crate) async fn post(
        &self,
        path: &str,
        bearer: Option<&str>,
        headers: &[(&str, &str)],
        json: Bytes,
    ) -> Result<Reply, Error> {
        let mut request = Request::post(path).header(header::CONTENT_TYPE, "application/json");
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        if let Some(token) = bearer {
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        let (response, connection) = self.send(self.complete(request, json)?).await?;
        let (mut reply, body) = Reply::begin(response, path, connection.server);
        _ = timeout(BODY_PATIENCE, read(body, &mut reply, REPLY_BYTES)).await;
        if let Some(header) = reply.header("keep-alive") {
            self.keep_alive.lock().state(header);
        }
        if self.check_server(&reply) && !reply.broke_off {
            self.keep(connection);
        }
        Ok(reply)
    }

    /// Asks to switch protocols, on a new connection. That comes with the reply if its status is 101.
    pub(crate) async fn upgrade(
        &self,
        path: &str,
        headers: &[(&str, &str)],
    ) -> Result<(Reply, Option<TlsStream>), Error> {
        let request = Request::get(path).header(header::CONNECTION, "Upgrade");
        let request = headers.iter().fold(request, |request, (name, value)| {
            request.header(*name, *value)
        });
        let request = self.complete(request, Bytes::new())?;
        let stream = self.dialer.dial(&self.host).await?;
        let (server, broken) = (stream.server, |error| self.broken(&error));
        let handshake = client()
            .title_case_headers(true)
            .handshake(TokioIo::new(stream))
            .await;
        let (mut sender, connection) = handshake.map_err(broken)?;
        tokio::spawn(connection.with_upgrades());
        let mut response = sender.send_request(request).await.map_err(broken)?;
        let upgrade = hyper::upgrade::on(&mut response);
        let (mut reply, body) = Reply::begin(response, path, server);
        if reply.status() != 101 {
            _ = timeout(BODY_PATIENCE, read(body, &mut reply, REPLY_BYTES)).await;
            self.check_server(&reply);
            return Ok((reply, None));
        }
        let parts = upgrade
            .await
            .map_err(broken)?
            .downcast::<TokioIo<TlsStream>>();
        let parts = parts.expect("it is the stream that was given");
        let mut stream = parts.io.into_inner();
        stream.unread = parts.read_buf;
        Ok((reply, Some(stream)))
    }

    /// Says whether the reply is from the host. If not, its other addresses are preferred.
    fn check_server(&self, reply: &Reply) -> bool {
        let is_astray = reply.is_astray();
        if is_astray && let Some(server) = reply.server {
            self.dialer.demote(&self.host, server);
        }
        !is_astray
    }

    fn complete(
        &self,
        request: http::request::Builder,
        body: Bytes,
    ) -> Result<Request<Full<Bytes>>, Error> {
        let request = request
            .header(header::HOST, self.host.as_str())
            .header(header::USER_AGENT, USER_AGENT)
            .header(header::ACCEPT_ENCODING, "identity");
        request.body(Full::new(body)).map_err(|error| {
            let message = format!(
                "{} gave a path or token that HTTP cannot carry: {error}",
                self.host
            );
            Error::new(ErrorKind::Refused, message)
        })
    }

    async fn send(
        &self,
        mut request: Request<Full<Bytes>>,
    ) -> Result<(Response<Incoming>, Connection), Error> {
        while let Some(mut kept) = self.take_idle() {
            if !matches!(
                timeout(BODY_PATIENCE, kept.sender.ready()).await,
                Ok(Ok(()))
            ) {
                continue;
            }
            match kept.sender.try_send_request(request).await {
                Ok(response) => return Ok((response, kept)),
                Err(mut error) => match error.take_message() {
                    Some(unwritten) => request = unwritten,
                    None => return Err(self.broken(&error.into_error()).possibly_delivered()),
                },
            }
        }
        let mut new = self.open().await?;
        match new.sender.send_request(request).await {
            Ok(response) => Ok((response, new)),
            Err(error) => Err(self.broken(&error).possibly_delivered()),
        }
    }

    fn broken(&self, error: &hyper::Error) -> Error {
        let message = format!(
            "the connection to {} broke: {}",
            self.host,
            error.source().unwrap_or(error)
        );
        Error::new(ErrorKind::Unreachable, message)
    }

    fn take_idle(&self) -> Option<Connection> {
        let usable_for = self.keep_alive.lock().usable_for();
        let mut idle = self.idle.lock();
        idle.retain(|kept| kept.idle_since.lock().is_some());
        idle.pop_if(|kept| {
            let mut since = kept.idle_since.lock();
            since
                .take_if(|since| since.elapsed() < usable_for)
                .is_some()
        })
    }

    fn keep(&self, connection: Connection) {
        if connection.opened.elapsed() >= LONGEST_LIFE {
            return;
        }
        *connection.idle_since.lock() = Some(Instant::now());
        let mut idle = self.idle.lock();
        if idle.len() >= MOST_IDLE {
            idle.remove(0);
        }
        idle.push(connection);
    }

    async fn open(&self) -> Result<Connection, Error> {
        let stream = self
            .dialer
            .dial_counting(&self.host, Some(&self.progress))
            .await?;
        let server = stream.server;
        let handshake = client().handshake(TokioIo::new(stream)).await;
        let (sender, connection) = handshake.map_err(|error| self.broken(&error))?;
        let idle_since = Arc::new(Mutex::new(None));
        let (since, keep_alive) = (Arc::clone(&idle_since), Arc::clone(&self.keep_alive));
        tokio::spawn(async move {
            let quiet = tokio::select! {
                _ = connection => since.lock().take().map(|since: Instant| since.elapsed()),
                () = left_idle(&since) => Some(WATCHED_FOR),
            };
            if let Some(quiet) = quiet {
                keep_alive.lock().lasted(quiet);
            }
        });
        Ok(Connection {
            sender,
            server,
            opened: Instant::now(),
            idle_since,
        })
    }
}

fn client() -> http1::Builder {
    let mut builder = http1::Builder::new();
    builder.max_buf_size(READ_BUFFER);
    builder
}

/// Ends when a connection has been idle for [`WATCHED_FOR`], and takes it out of use.
async fn left_idle(idle_since: &Mutex<Option<Instant>>) {
    let is_over = |since: &mut Instant| since.elapsed() >= WATCHED_FOR;
    while idle_since.lock().take_if(is_over).is_none() {
        let since = idle_since.lock().unwrap_or_else(Instant::now);
        sleep_until(since + WATCHED_FOR).await;
    }
}

/// Reads what there is. Many servers end a reply by closing, without the goodbye that TLS asks for.
async fn read(mut body: Incoming, reply: &mut Reply, limit: usize) {
    while let Some(frame) = body.frame().await {
        let Ok(frame) = frame else { return };
        let (data, room) = (
            frame.into_data().unwrap_or_default(),
            limit - reply.body.len(),
        );
        reply.body.extend_from_slice(&data[..data.len().min(room)]);
        reply.cut = data.len() > room;
        if reply.cut {
            return;
        }
    }
    reply.broke_off = false;
}
