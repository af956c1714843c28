//! The admin listener: its connections, their bounds, and how they end.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amorphos::net::{self, PendingHandshake, PendingHandshakes};
use amorphos::{Host, StartError};
use axum::Router;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, Semaphore};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower_service::Service;

use super::access;
use super::accounts::BridgeAccounts;
use super::routes::router;
use super::state::{Admin, Reloads, bearer};
use super::tokens::known::Known;
use crate::config::Settings;
use crate::outcome::Outcome;

const CONNECTIONS: usize = 1024;
/// Of those, how many may stay without showing the token.
const UNAUTHENTICATED: usize = 256;
/// How long any connection has to show it, since in a burst of requests none has been read yet.
const TIME_TO_SHOW_TOKEN: Duration = Duration::from_secs(2);
/// In `data-dir`: the port that was taken last time for a `listen` with port 0.
const PORT_FILE: &str = "admin-port";
const HEAD_BYTES: usize = 64 << 10;
const CLOSING_PATIENCE: Duration = Duration::from_secs(1);

/// The admin port, and the files that lead to it. They come before the host starts, so that a clash is
/// found before any traffic, and whoever sees the host up finds them. Requests wait until it serves.
pub(crate) struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    token: String,
    address_lock: Option<File>,
}

pub(crate) struct Server {
    address: SocketAddr,
    admin: Arc<Admin>,
    tasks: TaskTracker,
    closing: CancellationToken,
    _address_lock: Option<File>,
}

impl Listener {
    pub(crate) fn open(settings: &Settings) -> Outcome<Self> {
        let socket = bind(settings).map_err(|error| format!("`listen` under [admin]: {error}"))?;
        let (address, folder) = (socket.local_addr()?, &settings.data_dir);
        if !address.ip().is_loopback() {
            tracing::warn!(%address, "the admin API is plain HTTP; keep it on loopback or a private network");
        }
        let mut builder = fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        let made = builder.recursive(true).create(folder);
        made.map_err(|error| {
            format!(
                "cannot make {}: {error}; check `data-dir`",
                folder.display()
            )
        })?;
        // The token comes first, since a script may take the address as the sign that both are there.
        let token = access::keep_token(folder)?;
        let address_lock = access::publish(settings, address)?;
        if settings.admin.port() == 0 {
            // Without the file, the next start only takes another port.
            _ = fs::write(folder.join(PORT_FILE), format!("{}\n", address.port()));
        }
        Ok(Self {
            socket,
            address,
            token,
            address_lock,
        })
    }

    pub(crate) fn serve(self, host: &Host, settings: &Settings, reloads: Reloads) -> Server {
        let admin = Arc::new(Admin {
            host: host.clone(),
            token: self.token,
            tokens: Known::start(host),
            reloads,
            data_dir: settings.data_dir.clone(),
            started: Instant::now(),
            backlog: Default::default(),
            accounts: BridgeAccounts::new(settings),
            backup: Default::default(),
            requests: TaskTracker::new(),
            draining: CancellationToken::new(),
        });
        let (tasks, closing) = (TaskTracker::new(), CancellationToken::new());
        let accepting = accept(
            self.socket,
            Arc::clone(&admin),
            tasks.clone(),
            closing.clone(),
        );
        tasks.spawn(closing.clone().run_until_cancelled_owned(accepting));
        Server {
            address: access::dialable(self.address),
            admin,
            tasks,
            closing,
            _address_lock: self.address_lock,
        }
    }
}

/// Port 0 takes the same port as last time if that is free, so that an open console finds the host again.
fn bind(settings: &Settings) -> Result<TcpListener, StartError> {
    let last = fs::read_to_string(settings.data_dir.join(PORT_FILE)).unwrap_or_default();
    if settings.admin.port() == 0
        && let Ok(port) = last.trim().parse()
        && port != settings.listen.port()
        && let Ok(socket) = net::bind(SocketAddr::new(settings.admin.ip(), port))
    {
        return Ok(socket);
    }
    net::bind(settings.admin)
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
                sleep(Duration::from_millis(100)).await;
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
        let token = bearer(request.headers());
        if admin.admits(token) || admin.tokens.has(token) {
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
            _ = async { tokio::join!(handshake.evicted(), sleep(TIME_TO_SHOW_TOKEN)) } => return,
        }
        drop(handshake);
        std::future::pending().await
    };
    tokio::pin!(connection);
    tokio::select! {
        // A request that has come is read before its connection is judged.
        biased;
        _ = &mut connection => {}
        () = evicted => tracing::warn!("closed an admin connection that showed no token, to make room"),
        () = closing.cancelled() => {
            connection.as_mut().graceful_shutdown();
            _ = timeout(CLOSING_PATIENCE, connection).await;
        }
    }
}
