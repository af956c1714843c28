//! The hosts of a simulated network, and the faults between them. The same seed gives the same run.

use std::sync::Arc;

use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::sync::watch;

use super::Faults;
use super::memory::Memory;
use super::wires::{Pair, State, Wires};
use crate::connection::Refusal;
use crate::files::Location;
use crate::store::Store;
use crate::{Builder, Config, Host, HostName, Protocol, StartError};

/// A simulated network. Cloning gives another handle to the same one.
///
/// # Panics
///
/// Its methods panic when given something that is not a host name.
#[derive(Clone)]
pub struct Network(Arc<Wires>);

fn name(text: impl AsRef<str>) -> HostName {
    text.as_ref()
        .parse()
        .unwrap_or_else(|error| panic!("{error}"))
}

fn both_ways(a: impl AsRef<str>, b: impl AsRef<str>) -> [Pair; 2] {
    let (a, b) = (name(a), name(b));
    [(a.clone(), b.clone()), (b, a)]
}

impl Network {
    /// A network with no hosts and no faults.
    pub fn new() -> Self {
        Self::seeded(0)
    }

    /// The same, with a `seed` for which packets its [`Faults`] strike.
    pub fn seeded(seed: u64) -> Self {
        let (hosts, stores, cuts, faults) = Default::default();
        let state = State {
            hosts,
            stores,
            files: None,
            cuts,
            faults,
            random: fastrand::Rng::with_seed(seed),
        };
        Self(Arc::new(Wires {
            state: Mutex::new(state),
            changed: watch::Sender::new(()),
        }))
    }

    /// Starts a host with these protocols, its [`store`](Self::store) and a temporary folder for
    /// its files. To restart one, stop it with [`Host::shutdown`] or [`Host::abort`], and start
    /// it again.
    pub async fn start(
        &self,
        host: impl AsRef<str>,
        protocols: impl IntoIterator<Item = Protocol>,
    ) -> Result<Host, StartError> {
        let host = name(host);
        let config = Config::new(host.clone()).store(self.store(&host).await?);
        let files = self.files(&host).map_err(|error| {
            StartError::Config(format!("cannot make a temporary folder: {error}"))
        })?;
        let config = config.files_at(files);
        protocols
            .into_iter()
            .fold(self.builder(config), Builder::protocol)
            .start()
            .await
    }

    fn files(&self, host: &HostName) -> std::io::Result<Location> {
        let files = &mut self.0.state.lock().files;
        let all = files.take().map_or_else(TempDir::new, Ok)?;
        let its = files
            .insert(all)
            .path()
            .join(host.as_str().replace(':', "_"));
        Ok(Location::folder(its))
    }

    /// Begins a host on this network, for when it needs a configuration of its own.
    pub fn builder(&self, config: Config) -> Builder {
        let memory = Memory(Arc::clone(&self.0));
        Builder::new(config)
            .connection(memory.clone())
            .directory(memory)
    }

    /// A host's temporary database, which outlives its restarts.
    pub async fn store(&self, host: impl AsRef<str>) -> Result<Store, crate::store::Error> {
        let host = name(host);
        if let Some(store) = self.0.state.lock().stores.get(&host) {
            return Ok(store.clone());
        }
        let store = Store::temporary().await?;
        Ok(self
            .0
            .state
            .lock()
            .stores
            .entry(host)
            .or_insert(store)
            .clone())
    }

    /// Cuts two hosts off from each other. Packets on their way are lost.
    pub fn cut(&self, a: impl AsRef<str>, b: impl AsRef<str>) {
        self.0.change(|state| state.cuts.extend(both_ways(a, b)));
    }

    /// Undoes a [`cut`](Self::cut).
    pub fn mend(&self, a: impl AsRef<str>, b: impl AsRef<str>) {
        self.0.change(|state| {
            both_ways(a, b)
                .iter()
                .for_each(|pair| _ = state.cuts.remove(pair))
        });
    }

    /// Sets what happens to packets from one host to another. The other way is set apart.
    pub fn set_faults(&self, from: impl AsRef<str>, to: impl AsRef<str>, faults: Faults) {
        self.0
            .state
            .lock()
            .faults
            .insert((name(from), name(to)), faults);
    }

    /// Hands `to` a packet of any text, as if over a connection that `from` had authenticated.
    pub async fn inject(
        &self,
        from: impl AsRef<str>,
        to: impl AsRef<str>,
        packet: &str,
    ) -> Result<(), Refusal> {
        self.0.deliver(&name(from), &name(to), packet).await
    }
}

impl Default for Network {
    fn default() -> Self {
        Self::new()
    }
}

impl std::fmt::Debug for Network {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Network").finish_non_exhaustive()
    }
}
