//! Starts a host. Everything that can fail is checked or opened before any task runs.

use std::sync::Arc;

use amorphos_core::Identifier;
use tokio::net::TcpListener;

use super::Config;
use super::config::Listen;
use super::wiring::{self, Opened};
use crate::base::{StartError, Tasks, opaque_debug};
use crate::connection::{ConnectionProtocol, Directory};
use crate::delivery::outbox;
use crate::handle::Host;
use crate::identity::{Identity, KeyStore};
use crate::net::{self, Tls};
use crate::service::{Protocol, Registry};
use crate::storage::{Owner, Storage};

type Connections = Vec<Arc<dyn ConnectionProtocol>>;

/// Puts a [`Host`] together.
#[must_use]
pub struct Builder {
    config: Config,
    protocols: Vec<Protocol>,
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

    /// Checks everything, opens what is needed, and starts serving.
    pub async fn start(self) -> Result<Host, StartError> {
        let Self {
            config,
            protocols,
            connections,
            directory,
        } = self;
        config.limits.check()?;
        check_kept(&config)?;
        let (registry, policies) = Registry::new(
            config.name.clone(),
            protocols,
            config.limits.packet.name_bytes,
        )?;
        let connections = offered(connections, config.connections.as_deref())?;
        let tls = Tls::new(
            config.served_name(),
            config.certificate.clone(),
            &config.trusted,
            config.limits.handshake_timeout,
        )?;
        let has_certificate = config.certificate.is_some();
        #[cfg(feature = "acme")]
        let has_certificate = has_certificate || config.acme.is_some();
        if config.listen.is_some() && !has_certificate && !config.behind_proxy {
            let message = "to listen, a host needs a certificate and key, or `behind-proxy` if a proxy in front ends TLS";
            return Err(StartError::Config(message.into()));
        }
        let tasks = Tasks::new();
        let owner = Owner {
            name: config.name.clone(),
            renamed_from: config.renamed_from.clone(),
        };
        let storage = Storage::new(
            config.database.clone(),
            config.data_dir.clone(),
            owner,
            tasks.clone(),
        );
        let (identity, listener) = match open(&config, &registry, &storage).await {
            Ok(opened) => opened,
            Err(error) => {
                storage.close().await;
                return Err(error);
            }
        };

        #[cfg(feature = "acme")]
        let mut tls = tls;
        #[cfg(feature = "acme")]
        let renewer = match super::acme::open(&config, &storage, &mut tls).await {
            Ok(renewer) => renewer.map(|renewer| (renewer, tasks.clone())),
            Err(error) => {
                storage.close().await;
                return Err(error);
            }
        };

        let opened = Opened {
            registry,
            policies,
            connections,
            directory,
            tls,
            tasks,
            storage,
            identity,
            listener,
        };
        let host = wiring::start(config, opened).await?;
        // Last, since the authority will call on the listener.
        #[cfg(feature = "acme")]
        if let Some((renewer, tasks)) = renewer {
            tasks.spawn(renewer.run());
        }
        Ok(host)
    }
}

fn check_kept(config: &Config) -> Result<(), StartError> {
    for (index, peer) in config.keep_linked.iter().enumerate() {
        let problem = if *peer == config.name {
            "is this host itself; list the peers that are to call it"
        } else if !config.allow.contains(peer) || config.deny.contains(peer) {
            "is ruled out by `allow` or `deny`; allow it, or leave it out"
        } else if index >= config.limits.peers {
            "is past the limit peers; raise that"
        } else {
            continue;
        };
        return Err(StartError::Config(format!(
            "{peer}, in `keep-linked`, {problem}"
        )));
    }
    Ok(())
}

/// Opens the database if it is needed, then the keys, then the port.
async fn open(
    config: &Config,
    registry: &Registry,
    storage: &Storage,
) -> Result<(Identity, Option<TcpListener>), StartError> {
    if registry.needs_store() || storage.exists() {
        let store = storage.open().await?;
        for schema in &registry.schemas {
            store.migrate(schema).await?;
        }
        outbox::recover(store, storage.now()).await?;
    }
    if config.nats.is_some() && !storage.is_shared() {
        return Err(StartError::Config(
            "replicas share their state through PostgreSQL: set its URL as well as that of NATS"
                .into(),
        ));
    }
    let identity = Identity::open(KeyStore::new(
        &config.name,
        config.data_dir.as_deref(),
        storage.opened(),
    ))
    .await?;
    let listener = match &config.listen {
        None => None,
        Some(Listen::Address(address)) => Some(net::bind(*address)?),
        Some(Listen::Bound(bound)) => {
            let adopt = bound
                .set_nonblocking(true)
                .and_then(|()| TcpListener::from_std(bound.try_clone()?));
            Some(adopt.map_err(|error| {
                StartError::Config(format!("cannot use the listener given: {error}"))
            })?)
        }
    };
    Ok((identity, listener))
}

/// The connection protocols that the configuration names, in its order.
fn offered(plugged: Connections, names: Option<&[String]>) -> Result<Connections, StartError> {
    for protocol in &plugged {
        let named = protocol.name().parse::<Identifier>();
        named.map_err(|error| StartError::Registration(format!("connection protocol: {error}")))?;
    }
    let Some(names) = names else {
        return Ok(plugged);
    };
    let mut offered = Connections::new();
    for name in names {
        let is_it =
            |protocol: &&Arc<dyn ConnectionProtocol>| protocol.name().eq_ignore_ascii_case(name);
        let Some(protocol) = plugged.iter().find(is_it) else {
            let known = plugged
                .iter()
                .map(|protocol| protocol.name())
                .collect::<Vec<_>>()
                .join(", ");
            return Err(StartError::Config(format!(
                "there is no connection protocol {name:?}; there are: {known}"
            )));
        };
        if offered.iter().any(|protocol| is_it(&protocol)) {
            return Err(StartError::Config(format!(
                "the connection protocol {name:?} is listed twice"
            )));
        }
        offered.push(Arc::clone(protocol));
    }
    Ok(offered)
}
