//! How a program starts any bridge from its settings. The protocol is registered before the host
//! starts, and whatever needs a running host waits for the launch.

use std::pin::Pin;

use amorphos::{Host, Protocol, StartError};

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

/// The part of a bridge that needs a running host.
#[must_use = "a bridge does not work until it is launched"]
pub struct Launcher {
    name: &'static str,
    options: Options,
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
            start: Box::new(|listeners| Box::pin(start(listeners))),
        }
    }

    /// Starts listening. The listeners run until they are drained or `host` stops.
    pub async fn launch(self, host: &Host) -> Result<Listeners, StartError> {
        self.options
            .limits
            .check()
            .map_err(|problem| StartError::Config(format!("[{}] {problem}", self.name)))?;
        let listeners = Listeners::new(self.name, host, self.options);
        if let Err(error) = (self.start)(listeners.clone()).await {
            listeners.drain().await;
            return Err(error);
        }
        Ok(listeners)
    }
}

crate::debug_only! { Launcher { name, options } }
