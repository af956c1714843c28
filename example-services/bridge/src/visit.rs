use std::net::SocketAddr;
use std::sync::Arc;

use amorphos::net::PendingHandshake;
use amorphos::{Host, HostName};
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::listeners::Shared;

/// One native client's standing with the listener.
///
/// It starts in the lobby, where a crowd of newcomers may turn it out (its task is then dropped), and
/// has `login-timeout` to be [admitted](Self::admit). From then on it has `idle-timeout` from each
/// [`touch`](Self::touch).
pub struct Visit {
    shared: Arc<Shared>,
    local_addr: SocketAddr,
    standing: Mutex<Standing>,
    admitted: CancellationToken,
}

struct Standing {
    handshake: Option<Arc<PendingHandshake>>,
    place: Option<OwnedSemaphorePermit>,
    must_log_in: bool,
    since: Instant,
}

/// Why the listener wants a connection to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// `login-timeout` has passed.
    NoLogin,
    /// `idle-timeout` has passed.
    Idle,
    /// The listener is stopping.
    Draining,
}

impl Visit {
    /// A visit, and what ends if it is turned out of the lobby.
    pub(crate) fn new(
        shared: Arc<Shared>,
        local_addr: SocketAddr,
    ) -> (Self, impl Future<Output = ()>) {
        let handshake = Arc::new(shared.lobby.enter());
        let admitted = CancellationToken::new();
        let standing = Standing {
            handshake: Some(Arc::clone(&handshake)),
            place: None,
            must_log_in: true,
            since: Instant::now(),
        };
        let left = admitted.clone();
        let evicted = async move {
            tokio::select! {
                biased;
                () = left.cancelled() => drop(handshake),
                () = handshake.evicted() => return,
            }
            std::future::pending().await
        };
        (
            Self {
                shared,
                local_addr,
                standing: Mutex::new(standing),
                admitted,
            },
            evicted,
        )
    }

    /// The host that the listener runs on.
    pub fn host(&self) -> &Host {
        &self.shared.host
    }

    /// The host whose service to call.
    pub fn home(&self) -> &HostName {
        self.shared.options.home(self.host())
    }

    /// The address that the client connected to.
    pub fn local_addr(&self) -> SocketAddr {
        self.local_addr
    }

    /// Gives it `idle-timeout` from the start, for a protocol that needs no login.
    pub fn waive_login(&self) {
        self.standing.lock().must_log_in = false;
    }

    /// Notes a complete request, which restarts `idle-timeout` but not `login-timeout`.
    pub fn touch(&self) {
        let mut standing = self.standing.lock();
        if !standing.must_log_in {
            standing.since = Instant::now();
        }
        if let Some(handshake) = &standing.handshake {
            handshake.touch();
        }
    }

    /// Notes that the client has proved itself, and touches. Says whether it has a place under the
    /// limit `connections`, and so has left the lobby.
    #[must_use = "a client without a place is to be refused and closed"]
    pub fn admit(&self) -> bool {
        self.waive_login();
        self.touch();
        let mut standing = self.standing.lock();
        if standing.place.is_none()
            && let Ok(place) = Arc::clone(&self.shared.places).try_acquire_owned()
        {
            (standing.place, standing.handshake) = (Some(place), None);
            self.admitted.cancel();
        }
        standing.place.is_some()
    }

    /// Whether the listener is stopping.
    pub fn is_draining(&self) -> bool {
        self.shared.draining.is_cancelled()
    }

    /// Ends when the connection should. It can be cancelled and called again.
    pub async fn ending(&self) -> Ending {
        let limits = &self.shared.options.limits;
        loop {
            let (deadline, ending) = match &*self.standing.lock() {
                Standing {
                    must_log_in: true,
                    since,
                    ..
                } => (*since + limits.login_timeout, Ending::NoLogin),
                Standing { since, .. } => (*since + limits.idle_timeout, Ending::Idle),
            };
            if deadline <= Instant::now() {
                return ending;
            }
            let slept = self
                .shared
                .draining
                .run_until_cancelled(sleep_until(deadline));
            if slept.await.is_none() {
                return Ending::Draining;
            }
        }
    }

    /// Waits for `input`, unless the connection should end first.
    pub async fn wait<T>(&self, input: impl Future<Output = T>) -> Result<T, Ending> {
        tokio::select! {
            biased;
            ending = self.ending() => Err(ending),
            input = input => Ok(input),
        }
    }
}
