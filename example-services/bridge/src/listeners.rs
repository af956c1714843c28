//! Accepts native clients, and runs a task for each. Draining lets the requests in progress finish
//! before any connection is cut.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use amorphos::net;
use amorphos::{Host, StartError};
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::client_context::Admission;
use crate::{ClientContext, Options, Stream};

/// A running bridge's listeners, which share its limits. Dropping this leaves them running.
#[derive(Clone)]
pub struct Listeners(Arc<Shared>);

struct Shared {
    name: &'static str,
    admission: Arc<Admission>,
    cut: CancellationToken,
    tasks: TaskTracker,
    addresses: Mutex<Vec<SocketAddr>>,
}

impl Listeners {
    pub(crate) fn new(name: &'static str, host: &Host, options: Options) -> Self {
        let (cut, tasks, addresses) = Default::default();
        Self(Arc::new(Shared {
            name,
            admission: Arc::new(Admission::new(host, options)),
            cut,
            tasks,
            addresses,
        }))
    }

    /// The host that they run on.
    pub fn host(&self) -> &Host {
        &self.0.admission.host
    }

    /// The addresses that are bound: that of `listen` first, then any others of the bridge's.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.0.addresses.lock().clone()
    }

    /// Listens on `address`, if there is one, and runs `converse` for each client. A client past the
    /// limit `connections` is sent `refusal` instead.
    pub fn serve<F>(
        &self,
        address: Option<SocketAddr>,
        refusal: impl Into<Vec<u8>>,
        converse: impl Fn(Stream, ClientContext) -> F + Send + Sync + 'static,
    ) -> Result<(), StartError>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (Some(address), Self(shared)) = (address, self) else {
            return Ok(());
        };
        let name = shared.name;
        let has_certificate = self.host().tls().has_certificate();
        check_tls(name, &shared.admission.options, has_certificate)?;
        let listener = net::bind(address)?;
        let address = listener.local_addr().unwrap_or(address);
        shared.addresses.lock().push(address);
        tracing::info!(%address, "listening for {name} clients");
        let accepting = Arc::clone(shared).accept(listener, refusal.into(), converse);
        shared.spawn(accepting);
        Ok(())
    }

    /// Stops accepting, lets each client's current request finish, and closes the connections,
    /// within the host's `shutdown-timeout`. Do this before shutting the host down.
    pub async fn drain(&self) {
        let Self(shared) = self;
        shared.admission.draining.cancel();
        shared.tasks.close();
        _ = timeout(
            shared.admission.host.limits().shutdown_timeout,
            shared.tasks.wait(),
        )
        .await;
        shared.cut.cancel();
        shared.tasks.wait().await;
    }
}

pub(crate) fn check_tls(
    name: &str,
    options: &Options,
    has_certificate: bool,
) -> Result<(), StartError> {
    if options.tls == Some(true) && !has_certificate {
        return Err(StartError::Config(format!(
            "[{name}] listens with TLS, but the host has no certificate; set `cert` and `key` under [tls]"
        )));
    }
    Ok(())
}

impl Shared {
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let task = self.cut.clone().run_until_cancelled_owned(Box::pin(task));
        let task = self.tasks.track_future(task);
        self.admission.host.spawn(async { _ = task.await });
    }

    async fn accept<F: Future<Output = ()> + Send + 'static>(
        self: Arc<Self>,
        listener: TcpListener,
        refusal: Vec<u8>,
        converse: impl Fn(Stream, ClientContext) -> F + Send + Sync + 'static,
    ) {
        let handlers = Arc::new((refusal, converse));
        loop {
            let accepted = tokio::select! {
                biased;
                () = self.admission.draining.cancelled() => return,
                () = self.admission.host.stopping() => return self.admission.draining.cancel(),
                accepted = listener.accept() => accepted,
            };
            let (local_addr, socket) = match accepted
                .and_then(|(socket, _)| Ok((socket.local_addr()?, socket)))
            {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a client of {}; check the open-files limit", self.name);
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let full = self.admission.is_full();
            let (context, evicted) = ClientContext::new(Arc::clone(&self.admission), local_addr);
            let (shared, handlers) = (Arc::clone(&self), Arc::clone(&handlers));
            let serve = async move {
                let (refusal, converse) = &*handlers;
                match context.wait(shared.open(socket)).await {
                    Ok(Ok(stream)) if full => {
                        let (reader, mut writer) = stream.split();
                        _ = writer.send(refusal).await;
                        writer.close(reader).await;
                    }
                    Ok(Ok(stream)) => converse(stream, context).await,
                    Ok(Err(error)) => {
                        tracing::debug!(%error, "a client of {} failed the handshake", shared.name)
                    }
                    Err(_) => {}
                }
            };
            self.spawn(async {
                tokio::select! {
                    () = evicted => {}
                    () = serve => {}
                }
            });
        }
    }

    async fn open(&self, socket: TcpStream) -> io::Result<Stream> {
        socket.set_nodelay(true)?;
        Ok(Stream {
            io: match self.admission.options.tls {
                Some(true) => Box::new(self.admission.host.tls().accept(socket).await?),
                _ => Box::new(socket),
            },
            write_timeout: self.admission.options.limits.write_timeout,
            _permit: None,
        })
    }
}

impl fmt::Debug for Listeners {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listeners")
            .field("name", &self.0.name)
            .field("addresses", &self.addresses())
            .finish_non_exhaustive()
    }
}
