//! The host's listener. Connections are bounded in number, and silent ones make room for others.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tower_service::Service;

use super::{PendingHandshake, PendingHandshakes, Tls, TlsStream};
use crate::base::{Limits, StartError, Tasks};

/// The most that is buffered of a request, which also bounds its head.
const READ_BUFFER: usize = 64 << 10;

/// Listens on `address`. The error says what to do about a port that is taken or privileged.
pub fn bind(address: SocketAddr) -> Result<TcpListener, StartError> {
    let listen = || {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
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
        socket.set_nodelay(true)?;
        let mut stream = match &self.tls {
            None => TlsStream::proxied(socket),
            Some(tls) => tls.accept(socket).await?,
        };
        stream.hold(place);
        let (handshake, routes) = (Arc::clone(handshake), self.routes.clone());
        let service = service_fn(move |request| {
            handshake.touch();
            routes.clone().call(request)
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.limits.handshake_timeout)
            .max_buf_size(READ_BUFFER)
            .serve_connection(TokioIo::new(stream), service);
        Ok(connection.with_upgrades().await?)
    }
}
