//! The admin listener: its connections, their bounds, and how they end.

use std::fs::File;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amorphos::Host;
use amorphos::net::{PendingHandshake, PendingHandshakes};
use axum::Router;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, Semaphore};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower_service::Service;

use super::access;
use super::accounts::BridgeAccounts;
use super::routes::router;
use super::state::Admin;
use crate::config::Settings;
use crate::outcome::Outcome;

const CONNECTIONS: usize = 1024;
/// Of those, how many may be ones that have not shown the token.
const UNAUTHENTICATED: usize = 256;
const HEAD_BYTES: usize = 64 << 10;
const CLOSING_PATIENCE: Duration = Duration::from_secs(1);

/// The admin port, taken before the host starts so that a clash is found before any traffic.
pub(crate) struct Listener(TcpListener);

pub(crate) struct Server {
    address: SocketAddr,
    admin: Arc<Admin>,
    tasks: TaskTracker,
    closing: CancellationToken,
    _address_lock: Option<File>,
}

impl Listener {
    pub(crate) fn open(settings: &Settings) -> Outcome<Self> {
        let listener = amorphos::net::bind(settings.admin);
        Ok(Self(listener.map_err(|error| {
            format!("`listen` under [admin]: {error}")
        })?))
    }

    pub(crate) fn serve(self, host: &Host, settings: &Settings) -> Outcome<Server> {
        let address = self.0.local_addr()?;
        if !address.ip().is_loopback() {
            tracing::warn!(%address, "the admin API is plain HTTP; keep it on loopback or a private network");
        }
        let lock = access::publish(settings, address)?;
        let admin = Arc::new(Admin {
            host: host.clone(),
            token: access::keep_token(&settings.data_dir)?,
            data_dir: settings.data_dir.clone(),
            started: Instant::now(),
            backlog: Default::default(),
            accounts: BridgeAccounts::new(settings),
            backup: Default::default(),
            requests: TaskTracker::new(),
            draining: CancellationToken::new(),
        });
        let (tasks, closing) = (TaskTracker::new(), CancellationToken::new());
        let accepting = accept(self.0, Arc::clone(&admin), tasks.clone(), closing.clone());
        tasks.spawn(closing.clone().run_until_cancelled_owned(accepting));
        Ok(Server {
            address: access::dialable(address),
            admin,
            tasks,
            closing,
            _address_lock: lock,
        })
    }
}

impl Server {
    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Refuses new requests, and waits for those under way, within `shutdown-timeout`.
    pub(crate) async fn drain(&self) {
        let Admin {
            host,
            requests,
            draining,
            ..
        } = &*self.admin;
        draining.cancel();
        requests.close();
        if timeout(host.limits().shutdown_timeout, requests.wait())
            .await
            .is_err()
        {
            tracing::warn!("giving up on admin requests: the limit shutdown-timeout is reached");
        }
    }

    /// Lets the last responses go out, and gives up the port.
    pub(crate) async fn close(self) {
        self.closing.cancel();
        self.tasks.close();
        _ = timeout(CLOSING_PATIENCE, self.tasks.wait()).await;
    }
}

async fn accept(
    listener: TcpListener,
    admin: Arc<Admin>,
    tasks: TaskTracker,
    closing: CancellationToken,
) {
    let (places, handshakes) = (
        Arc::new(Semaphore::new(CONNECTIONS)),
        PendingHandshakes::new(UNAUTHENTICATED),
    );
    let routes = router(&admin);
    // With every place taken, newcomers wait in the system's queue.
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        match listener.accept().await {
            Ok((socket, _)) => {
                let serving = serve_connection(
                    socket,
                    handshakes.enter(),
                    Arc::clone(&admin),
                    routes.clone(),
                    closing.clone(),
                );
                tasks.spawn(async move {
                    serving.await;
                    drop(place);
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept an admin connection; check the open-files limit");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn serve_connection(
    socket: TcpStream,
    handshake: PendingHandshake,
    admin: Arc<Admin>,
    routes: Router,
    closing: CancellationToken,
) {
    _ = socket.set_nodelay(true);
    let proved = Notify::new();
    let service = service_fn(|request: hyper::Request<_>| {
        if admin.admits(request.headers()) {
            proved.notify_one();
        }
        routes.clone().call(request)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(admin.host.limits().handshake_timeout)
        .max_buf_size(HEAD_BYTES)
        .serve_connection(TokioIo::new(socket), service);
    let evicted = async {
        tokio::select! {
            biased;
            () = proved.notified() => {}
            () = handshake.evicted() => return,
        }
        drop(handshake);
        std::future::pending().await
    };
    tokio::pin!(connection);
    tokio::select! {
        _ = &mut connection => {}
        () = evicted => {}
        () = closing.cancelled() => {
            connection.as_mut().graceful_shutdown();
            _ = timeout(CLOSING_PATIENCE, connection).await;
        }
    }
}
