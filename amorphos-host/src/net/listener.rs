use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tower_service::Service;

use super::{PendingHandshake, PendingHandshakes, TlsStream};
use crate::{Host, StartError};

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

/// Serves the host's routes for as long as it runs.
pub(crate) async fn serve(host: Host, listener: TcpListener, behind_proxy: bool) {
    let limit = host.limits().connections.min(Semaphore::MAX_PERMITS);
    let places = Arc::new(Semaphore::new(limit));
    // A connection stops being pending when it is upgraded, so most places are left for links.
    let handshakes = PendingHandshakes::new(limit.div_ceil(4));
    let routes = host.router();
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
            tracing::debug!("refused a connection: the limit connections of {limit} is reached");
            continue;
        };
        let (handshake, routes, serving) =
            (Arc::new(handshakes.enter()), routes.clone(), host.clone());
        host.spawn(async move {
            tokio::select! {
                () = handshake.evicted() => {}
                outcome = converse(&serving, socket, place, behind_proxy, routes, &handshake) => {
                    if let Err(error) = outcome {
                        tracing::debug!(%error, "a connection ended badly");
                    }
                }
            }
        });
    }
}

async fn converse(
    host: &Host,
    socket: TcpStream,
    place: OwnedSemaphorePermit,
    behind_proxy: bool,
    routes: axum::Router,
    handshake: &Arc<PendingHandshake>,
) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    socket.set_nodelay(true)?;
    let mut stream = match behind_proxy {
        true => TlsStream::proxied(socket),
        false => host.tls().accept(socket).await?,
    };
    stream.hold(place);
    let handshake = Arc::clone(handshake);
    let service = service_fn(move |request| {
        handshake.touch();
        routes.clone().call(request)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(host.limits().handshake_timeout)
        .max_buf_size(READ_BUFFER)
        .serve_connection(TokioIo::new(stream), service);
    Ok(connection.with_upgrades().await?)
}
