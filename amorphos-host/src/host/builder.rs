//! Starts a host: the engine, then the database and each feature, and last the port.

use std::mem::take;
use std::sync::Arc;

use amorphos_core::{Failure, Payload};
use tokio::net::TcpListener;

use super::stopping::{self, Lifecycles};
use super::{engine, features};
use crate::base::{StartError, Tasks, opaque_debug};
use crate::config::{Config, Listen};
use crate::connection::{ConnectionProtocol, Connections, Directory, Plugged};
use crate::identity::Identity;
use crate::net::{self, Server, Tls};
use crate::rpc::middleware::Next;
use crate::rpc::{Context, Host, Layer, Offered, Protocol, Registry, Setup};
use crate::storage::{self, Storage, StoredKeys};

/// Puts a [`Host`] together.
#[must_use]
pub struct Builder {
    config: Config,
    protocols: Vec<Protocol>,
    layers: Vec<Layer>,
    connections: Connections,
    directory: Option<Arc<dyn Directory>>,
}

opaque_debug!(Builder);

impl Builder {
    /// A host with no connection protocol. `amorphos::builder` gives one with the standard three.
    pub fn new(config: Config) -> Self {
        Self {
            config,
            protocols: Vec::new(),
            layers: Vec::new(),
            connections: Vec::new(),
            directory: None,
        }
    }

    /// Adds a service protocol.
    pub fn protocol(mut self, protocol: Protocol) -> Self {
        self.protocols.push(protocol);
        self
    }

    /// Plugs in a connection protocol, after the others in order of preference unless
    /// [`Config::connections`] says otherwise. It takes the place of one with the same name.
    pub fn connection(mut self, protocol: impl ConnectionProtocol) -> Self {
        match self
            .connections
            .iter_mut()
            .find(|known| known.name() == protocol.name())
        {
            Some(known) => *known = Arc::new(protocol),
            None => self.connections.push(Arc::new(protocol)),
        }
        self
    }

    /// Finds other hosts' information in `directory`, in place of fetching it over HTTPS.
    pub fn directory(mut self, directory: impl Directory) -> Self {
        self.directory = Some(Arc::new(directory));
        self
    }

    /// Runs [`middleware`](crate::middleware) around the handlers of every protocol. That includes
    /// the built-in ones by which other hosts read feeds and descriptions.
    pub fn middleware<F>(
        mut self,
        middleware: impl Fn(Context, Next) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Payload, Failure>> + Send + 'static,
    {
        self.layers.push(Layer::around(Arc::new(()), middleware));
        self
    }

    /// Gives what [`start`](Self::start) would refuse in the settings, the files that they name and
    /// the protocols. It opens no port, database or connection, and writes nothing.
    pub async fn check(mut self) -> Result<(), StartError> {
        self.read().await.map(drop)
    }

    /// The part of a start that only reads.
    async fn read(&mut self) -> Result<(Registry, Arc<Plugged>, Tls), StartError> {
        let (config, limits) = (&self.config, &self.config.limits);
        config.check()?;
        let layers = take(&mut self.layers);
        let mut registry = Registry::new(&config.name, layers, limits.packet.name_bytes);
        for protocol in take(&mut self.protocols) {
            registry.add(protocol, Offered::Listed)?;
        }
        let plugged = Plugged::new(take(&mut self.connections), config.connections.as_deref())?;
        let own = config.certificate.clone();
        let tls = Tls::new(
            config.served_name(),
            own,
            &config.trusted,
            limits.handshake_timeout,
        )?;
        features::check(config, &registry).await?;
        Ok((registry, plugged, tls))
    }

    /// Checks everything, opens what is needed, and starts serving.
    pub async fn start(self) -> Result<Host, StartError> {
        let (tasks, mut lifecycles) = (Tasks::new(), Lifecycles::new());
        let started = Box::pin(self.assemble(&tasks, &mut lifecycles)).await;
        if started.is_err() {
            stopping::stop(&tasks, lifecycles).await;
        }
        started
    }

    /// After an error, `lifecycles` has all that was opened and must be closed.
    async fn assemble(
        mut self,
        tasks: &Tasks,
        lifecycles: &mut Lifecycles,
    ) -> Result<Host, StartError> {
        let (registry, plugged, tls) = self.read().await?;
        let (config, limits) = (&self.config, &self.config.limits);
        let storage = Arc::new(Storage::new(config, tasks.clone()));
        lifecycles.push(storage.clone());
        if storage.exists() {
            storage.open().await?;
        }
        let identity = Identity::open(Box::new(StoredKeys::new(&storage))).await?;
        let engine = engine::build(
            config,
            tasks,
            tls,
            identity,
            self.directory,
            &plugged,
            &registry,
        );
        lifecycles.push(engine.clone());

        let mut setup = Setup::new(config, engine, registry, lifecycles);
        storage::install(&mut setup, storage);
        features::install(&mut setup).await?;
        let listener = config.listen.as_ref().map(bind).transpose()?;
        setup.parts.insert(plugged.clone());
        setup.parts.insert(setup.lifecycles.clone());
        let local_addr = listener.as_ref().and_then(|port| port.local_addr().ok());
        let (host, background) = setup.finish(local_addr);

        plugged.join(&host);
        for lifecycle in lifecycles.iter() {
            lifecycle.start(&host).await?;
        }
        for peer in &config.keep_linked {
            if let Err(error) = host.engine().peers.keep_linked(peer) {
                tracing::warn!(%peer, %error, "cannot keep a peer linked");
            }
        }
        background.into_iter().for_each(|task| host.spawn(task));
        host.spawn(host.tls().clone().follow_renewals());
        if let Some(listener) = listener {
            let server = Server {
                routes: host.router(),
                tls: (!config.behind_proxy).then(|| host.tls().clone()),
                limits: limits.clone(),
            };
            host.spawn(Arc::new(server).serve(listener, tasks.clone()));
        }
        Ok(host)
    }
}

fn bind(listen: &Listen) -> Result<TcpListener, StartError> {
    match listen {
        Listen::Address(address) => net::bind(*address),
        Listen::Bound(bound) => bound
            .set_nonblocking(true)
            .and_then(|()| TcpListener::from_std(bound.try_clone()?))
            .map_err(|error| StartError::Config(format!("cannot use the listener given: {error}"))),
    }
}
