//! Several hosts in one test, with no sockets, over links that can be cut, delayed, and made to lose
//! or repeat packets.
//!
//! Everything here keeps tokio's time, so under `#[tokio::test(start_paused = true)]` timeouts and
//! back-offs pass at once.
//!
//! ```
//! use amorphos::testing::Network;
//! use amorphos::{Context, ErrorKind, Payload, Protocol, Service};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let echo = Service::new("wall").action("echo", async |_: Context, sound: Payload| Ok(sound));
//! let network = Network::new();
//! let a = network.start("a.example", []).await?;
//! network.start("b.example", [Protocol::new("cave", "1.0.0").service(echo)]).await?;
//!
//! network.cut("a.example", "b.example");
//! let error = a.call::<_, ()>("b.example/cave/wall/echo", &()).await.unwrap_err();
//! assert_eq!(error.kind(), ErrorKind::Unreachable);
//! assert!(!error.may_have_been_delivered());
//! # Ok(()) }
//! ```

mod faults;
mod memory;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

pub use faults::Faults;

use crate::connection::{Gateway, Refusal};
use crate::store::Store;
use crate::{Builder, Config, Host, HostName, Protocol, StartError};

/// A simulated network. Cloning gives another handle to the same one.
///
/// # Panics
///
/// Its methods panic when given something that is not a host name.
#[derive(Clone)]
pub struct Network(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    /// Tells links that a host or a cut has come or gone.
    changed: watch::Sender<()>,
}

type Pair = (HostName, HostName);

struct State {
    /// Every host that has been started, with its gateway while it runs.
    hosts: HashMap<HostName, Option<Gateway>>,
    stores: HashMap<HostName, Store>,
    cuts: HashSet<Pair>,
    faults: HashMap<Pair, Faults>,
    random: fastrand::Rng,
}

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
            cuts,
            faults,
            random: fastrand::Rng::with_seed(seed),
        };
        Self(Arc::new(Shared {
            state: Mutex::new(state),
            changed: watch::Sender::new(()),
        }))
    }

    /// Starts a host with these protocols and its [`store`](Self::store). To restart one, stop it
    /// with [`Host::shutdown`] or [`Host::abort`], and start it again.
    pub async fn start(
        &self,
        host: impl AsRef<str>,
        protocols: impl IntoIterator<Item = Protocol>,
    ) -> Result<Host, StartError> {
        let host = name(host);
        let config = Config::new(host.clone()).store(self.store(&host).await?);
        protocols
            .into_iter()
            .fold(self.builder(config), Builder::protocol)
            .start()
            .await
    }

    /// Begins a host on this network, for when it needs a configuration of its own.
    pub fn builder(&self, config: Config) -> Builder {
        let memory = memory::Memory(self.clone());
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

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.0.state.lock());
        self.0.changed.send_replace(());
    }

    /// Cuts two hosts off from each other. Packets on their way are lost.
    pub fn cut(&self, a: impl AsRef<str>, b: impl AsRef<str>) {
        self.change(|state| state.cuts.extend(both_ways(a, b)));
    }

    /// Undoes a [`cut`](Self::cut).
    pub fn mend(&self, a: impl AsRef<str>, b: impl AsRef<str>) {
        self.change(|state| {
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
        self.deliver(&name(from), &name(to), packet).await
    }

    async fn deliver(&self, from: &HostName, to: &HostName, packet: &str) -> Result<(), Refusal> {
        let gateway = self
            .reach(Some(from), to)
            .map_err(|error| Refusal::unavailable(error.to_string()))?;
        gateway.receive(&gateway.vouch(from.clone())?, packet).await
    }

    fn reach(&self, from: Option<&HostName>, to: &HostName) -> Result<Gateway, crate::Error> {
        use crate::{Error, ErrorKind};
        let state = self.0.state.lock();
        match state.hosts.get(to) {
            None => Err(Error::new(
                ErrorKind::NoSuchHost,
                format!("{to} is not on this network"),
            )),
            Some(None) => Err(Error::new(ErrorKind::Unreachable, format!("{to} is down"))),
            Some(_)
                if from.is_some_and(|from| state.cuts.contains(&(from.clone(), to.clone()))) =>
            {
                Err(Error::new(
                    ErrorKind::Unreachable,
                    format!("the link to {to} is cut"),
                ))
            }
            Some(Some(gateway)) => Ok(gateway.clone()),
        }
    }
}

impl Default for Network {
    fn default() -> Self {
        Self::new()
    }
}

crate::opaque_debug!(Network);
