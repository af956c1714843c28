//! The host's listener. Connections are bounded in number, and silent ones make room for others.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tower_service::Service;

use super::{PendingHandshake, PendingHandshakes, Tls, TlsStream, socket};
use crate::base::{Limits, StartError, Tasks};

/// The most that is buffered of a request, which also bounds its head.
const READ_BUFFER: usize = 64 << 10;
/// How long a proxy's quiet connection is kept. Proxies keep theirs for up to 10 minutes, and a
/// request that crosses our close would be lost.
const PROXY_IDLE: Duration = Duration::from_secs(620);

/// Listens on `address`. `[::]` stands for every address of both families, or of IPv4 on a machine
/// without IPv6. The error says what to do about a port that is taken or privileged.
pub fn bind(address: SocketAddr) -> Result<TcpListener, StartError> {
    let listen = || {
        let (socket, address) = match address.ip() {
            ip if ip.is_ipv4() => (TcpSocket::new_v4()?, address),
            ip if ip != Ipv6Addr::UNSPECIFIED => (TcpSocket::new_v6()?, address),
            _ => match TcpSocket::new_v6() {
                Ok(socket) => {
                    // Systems differ in their default, and a few do not allow it at all.
                    _ = socket2::SockRef::from(&socket).set_only_v6(false);
                    (socket, address)
                }
                Err(_) => (
                    TcpSocket::new_v4()?,
                    (Ipv4Addr::UNSPECIFIED, address.port()).into(),
                ),
            },
        };
        // Lets a restart bind at once. On Windows it would let another program take the port.
        socket.set_reuseaddr(cfg!(unix))?;
        // Connections inherit this, so one whose other end has vanished does not stay for ever.
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    listen().map_err(|error| StartError::Listen { address, error })
}

pub(crate) struct Server {
    pub(crate) routes: axum::Router,
    /// `None` behind a proxy that ends TLS.
    pub(crate) tls: Option<Tls>,
    pub(crate) limits: Limits,
}

impl Server {
    /// Serves the routes for as long as it runs.
    pub(crate) async fn serve(self: Arc<Self>, listener: TcpListener, tasks: Tasks) {
        let limit = self.limits.connections.min(Semaphore::MAX_PERMITS);
        let places = Arc::new(Semaphore::new(limit));
        // A connection stops being pending when it is upgraded, so most places are left for links.
        let handshakes = PendingHandshakes::new(limit.div_ceil(4));

        loop {
            let socket = match listener.accept().await {
                Ok((socket, _)) => socket,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection; check the open-files limit");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let Ok(place) = Arc::clone(&places).try_acquire_owned() else {
                tracing::debug!(
                    "refused a connection: the limit connections of {limit} is reached"
                );
                continue;
            };
            let (handshake, server) = (Arc::new(handshakes.enter()), Arc::clone(&self));
            tasks.spawn(async move {
                tokio::select! {
                    () = handshake.evicted() => {}
                    outcome = server.converse(socket, place, &handshake) => {
                        if let Err(error) = outcome {
                            tracing::debug!(%error, "a connection ended badly");
                        }
                    }
                }
            });
        }
    }

    async fn converse(
        &self,
        socket: TcpStream,
        place: OwnedSemaphorePermit,
        handshake: &Arc<PendingHandshake>,
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        socket::tune(&socket)?;
        let mut stream = match &self.tls {
            None => TlsStream::proxied(socket),
            Some(tls) => tls.accept(socket).await?,
        };
        stream.hold(place);
        let (handshake, routes) = (Arc::clone(handshake), self.routes.clone());
        let has_asked = Arc::new(AtomicBool::new(false));
        let asked = Arc::clone(&has_asked);
        let service = service_fn(move |mut request: http::Request<_>| {
            asked.store(true, Relaxed);
            handshake.touch();
            request.extensions_mut().insert(handshake.hang_up());
            routes.clone().call(request)
        });
        let limit = self.limits.handshake_timeout;
        let between_requests = match self.tls {
            Some(_) => limit,
            None => limit.max(PROXY_IDLE),
        };
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(between_requests)
            .max_buf_size(READ_BUFFER)
            .serve_connection(TokioIo::new(stream), service);
        let mut connection = std::pin::pin!(connection.with_upgrades());
        match tokio::time::timeout(limit, &mut connection).await {
            Ok(outcome) => Ok(outcome?),
            Err(_) if has_asked.load(Relaxed) => Ok(connection.await?),
            Err(silence) => Err(silence.into()),
        }
    }
}
