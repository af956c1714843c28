//! Admits native clients and times them. Connections that have proved nothing are counted apart, so
//! that they cannot keep out those that have.

use std::net::SocketAddr;
use std::sync::Arc;

use amorphos::net::{PendingHandshake, PendingHandshakes};
use amorphos::{Host, HostName};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::Options;

/// What the clients of one bridge's listeners share.
pub(crate) struct Admission {
    pub(crate) host: Host,
    pub(crate) options: Options,
    /// The connections that are not yet admitted, up to the limit `lobby`.
    pending: PendingHandshakes,
    /// One for each admitted client, up to the limit `connections`.
    permits: Arc<Semaphore>,
    pub(crate) draining: CancellationToken,
}

impl Admission {
    pub(crate) fn new(host: &Host, options: Options) -> Self {
        Self {
            host: host.clone(),
            pending: PendingHandshakes::new(options.limits.lobby),
            permits: Arc::new(Semaphore::new(options.limits.connections)),
            options,
            draining: CancellationToken::new(),
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.permits.available_permits() == 0
    }
}

/// What a listener knows of one native client: which host to call for it, whether it is admitted,
/// and when its connection should end.
///
/// A client has `login-timeout` to be [admitted](Self::admit). Until then it counts towards the
/// limit `lobby`, and newer connections may evict it, which drops its task. From then on it has
/// `idle-timeout` from each [`touch`](Self::touch).
pub struct ClientContext {
    admission: Arc<Admission>,
    local_addr: SocketAddr,
    state: Mutex<State>,
    admitted: CancellationToken,
}

struct State {
    handshake: Option<Arc<PendingHandshake>>,
    permit: Option<OwnedSemaphorePermit>,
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

impl ClientContext {
    /// A new client's context, and what ends if that client is evicted.
    pub(crate) fn new(
        admission: Arc<Admission>,
        local_addr: SocketAddr,
    ) -> (Self, impl Future<Output = ()>) {
        let handshake = Arc::new(admission.pending.enter());
        let admitted = CancellationToken::new();
        let state = State {
            handshake: Some(Arc::clone(&handshake)),
            permit: None,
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
                admission,
                local_addr,
                state: Mutex::new(state),
                admitted,
            },
            evicted,
        )
    }

    /// The host that the listener runs on.
    pub fn host(&self) -> &Host {
        &self.admission.host
    }

    /// The host whose service to call.
    pub fn home(&self) -> &HostName {
        self.admission
            .options
            .home
            .as_ref()
            .unwrap_or(self.host().name())
    }

    /// The address that the client connected to.
    pub fn local_addr(&self) -> SocketAddr {
        self.local_addr
    }

    /// Gives it `idle-timeout` from the start, for a protocol that needs no login.
    pub fn waive_login(&self) {
        self.state.lock().must_log_in = false;
    }

    /// Notes a complete request, which restarts `idle-timeout` but not `login-timeout`.
    pub fn touch(&self) {
        let mut state = self.state.lock();
        if !state.must_log_in {
            state.since = Instant::now();
        }
        if let Some(handshake) = &state.handshake {
            handshake.touch();
        }
    }

    /// Notes that the client has proved itself, and touches. Says whether it is within the
    /// limit `connections`, and so is admitted.
    #[must_use = "a client that is not admitted is to be refused and closed"]
    pub fn admit(&self) -> bool {
        self.waive_login();
        self.touch();
        let mut state = self.state.lock();
        if state.permit.is_none()
            && let Ok(permit) = Arc::clone(&self.admission.permits).try_acquire_owned()
        {
            (state.permit, state.handshake) = (Some(permit), None);
            self.admitted.cancel();
        }
        state.permit.is_some()
    }

    /// Whether the listener is stopping.
    pub fn is_draining(&self) -> bool {
        self.admission.draining.is_cancelled()
    }

    /// Ends when the connection should. It can be cancelled and called again.
    pub async fn ending(&self) -> Ending {
        let limits = &self.admission.options.limits;
        loop {
            let (deadline, ending) = match &*self.state.lock() {
                State {
                    must_log_in: true,
                    since,
                    ..
                } => (*since + limits.login_timeout, Ending::NoLogin),
                State { since, .. } => (*since + limits.idle_timeout, Ending::Idle),
            };
            if deadline <= Instant::now() {
                return ending;
            }
            let slept = self
                .admission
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

crate::debug_only! { ClientContext {} }
