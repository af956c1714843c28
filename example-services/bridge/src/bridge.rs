//! How a program starts any bridge from its settings. The protocol is registered before the host
//! starts, and whatever needs a running host waits for the launch.

use std::net::SocketAddr;
use std::pin::Pin;

use amorphos::{Host, Limits, Protocol, StartError};

use crate::listeners::check_tls;
use crate::{Accounts, Listeners, Options};

/// Settings that hold the shared [`Options`]. Those of every bridge do.
pub trait Configured {
    /// The keys that all bridges have.
    fn options(&self) -> &Options;

    /// The same, to change.
    fn options_mut(&mut self) -> &mut Options;
}

/// A bridge, as its settings describe it. It can be used as `dyn Bridge`.
pub trait Bridge: Configured + Send + Sync {
    /// Its protocol's identifier, which also names its table in the configuration file.
    fn name(&self) -> &'static str;

    /// The protocol to register, and what to launch once that host runs. Launch it even if there is
    /// no `listen`: it checks the settings and starts the bridge's background work.
    fn prepare(&self) -> (Protocol, Launcher);

    /// The protocol without services, for a host that does not run the bridge. It has the timeout,
    /// and keeps passwords out of that host's outbox.
    fn caller(&self) -> Protocol;

    /// The accounts of its built-in engine.
    fn accounts(&self) -> Accounts {
        Accounts::new(self.name())
    }
}

type Launching = Pin<Box<dyn Future<Output = Result<(), StartError>> + Send>>;
type Check = Box<dyn Fn(&Limits) -> Result<(), String> + Send>;

/// The part of a bridge that needs a running host.
#[must_use = "a bridge does not work until it is launched"]
pub struct Launcher {
    name: &'static str,
    options: Options,
    addresses: Vec<SocketAddr>,
    check: Check,
    start: Box<dyn FnOnce(Listeners) -> Launching + Send>,
}

impl Launcher {
    /// For [`Bridge::prepare`]. `start` calls [`Listeners::serve`] and spawns background work.
    pub fn new<F>(
        name: &'static str,
        options: &Options,
        start: impl FnOnce(Listeners) -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Result<(), StartError>> + Send + 'static,
    {
        Self {
            name,
            options: options.clone(),
            addresses: Vec::from_iter(options.listen),
            check: Box::new(|_| Ok(())),
            start: Box::new(|listeners| Box::pin(start(listeners))),
        }
    }

    /// Has `check` find mistakes in the bridge's own settings, given the host's limits.
    pub fn checked_by(
        mut self,
        check: impl Fn(&Limits) -> Result<(), String> + Send + 'static,
    ) -> Self {
        self.check = Box::new(check);
        self
    }

    /// Notes that the bridge will listen at `address`, beside `listen`.
    pub fn also_at(mut self, address: Option<SocketAddr>) -> Self {
        self.addresses.extend(address);
        self
    }

    /// Where the bridge will listen.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// Gives what [`launch`](Self::launch) would refuse in the settings, on a host with these `limits`.
    pub fn check(&self, limits: &Limits, has_certificate: bool) -> Result<(), StartError> {
        let checked = self
            .options
            .limits
            .check()
            .and_then(|()| (self.check)(limits));
        checked.map_err(|problem| StartError::Config(format!("[{}] {problem}", self.name)))?;
        match self.addresses.is_empty() {
            true => Ok(()),
            false => check_tls(self.name, &self.options, has_certificate),
        }
    }

    /// Starts listening. The listeners run until they are drained or `host` stops.
    pub async fn launch(self, host: &Host) -> Result<Listeners, StartError> {
        self.check(host.limits(), host.tls().has_certificate())?;
        let listeners = Listeners::new(self.name, host, self.options);
        if let Err(error) = (self.start)(listeners.clone()).await {
            listeners.drain().await;
            return Err(error);
        }
        Ok(listeners)
    }
}

crate::debug_only! { Launcher { name, options } }
