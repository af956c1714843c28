//! Connection protocols, and how the peers reach those that are plugged in.

use std::sync::{Arc, OnceLock};

use amorphos_core::{ConnectionInfo, HostName, Identifier};
use async_trait::async_trait;
use axum::Json;
use axum::routing::get;
use http::header;

use super::Gateway;
use crate::base::{Error, StartError};
use crate::discovery::PATHS;
use crate::peer::{Connectors, Link};
use crate::rpc::{Host, Routes, WeakHost};

pub(crate) type Connections = Vec<Arc<dyn ConnectionProtocol>>;

/// A way for two hosts to authenticate each other and exchange packets.
#[async_trait]
pub trait ConnectionProtocol: Send + Sync + 'static {
    /// The identifier: `[a-z]` words joined by `-`.
    fn name(&self) -> &str;

    /// The entries for `/.amorphos`, one for each version spoken. Asked for at every request, so
    /// they may change.
    fn describe(&self, gateway: &Gateway) -> Vec<ConnectionInfo>;

    /// The HTTP routes by which other hosts connect, for [`axum`] 0.8.
    fn routes(&self, gateway: Gateway) -> axum::Router {
        _ = gateway;
        axum::Router::new()
    }

    /// Called once as the host starts, before any traffic.
    fn start(&self, gateway: Gateway) {
        _ = gateway;
    }

    /// Connects to `peer`, whose best compatible entry is `offer`, and makes sure that it is who it
    /// says. The host sets the time limit, and may drop the future at any point.
    async fn connect(
        &self,
        gateway: Gateway,
        peer: HostName,
        offer: ConnectionInfo,
    ) -> Result<Box<dyn Link>, Error>;
}

/// The connection protocols offered, in order of preference.
pub(crate) struct Plugged {
    protocols: Vec<Arc<dyn ConnectionProtocol>>,
    /// Set as the host starts.
    host: OnceLock<WeakHost>,
}

impl Plugged {
    /// Takes those of `protocols` that `names` lists, in its order, or all of them.
    pub(crate) fn new(
        protocols: Connections,
        names: Option<&[String]>,
    ) -> Result<Arc<Self>, StartError> {
        let (protocols, host) = (offered(protocols, names)?, OnceLock::new());
        Ok(Arc::new(Self { protocols, host }))
    }

    pub(crate) fn names(&self) -> Vec<String> {
        self.protocols
            .iter()
            .map(|one| one.name().to_owned())
            .collect()
    }

    /// Joins them to `host`, which from then on can dial.
    pub(crate) fn join(self: &Arc<Self>, host: &Host) {
        _ = self.host.set(host.downgrade());
        _ = host
            .engine()
            .protocols
            .connectors
            .set(Arc::downgrade(self) as _);
        self.each()
            .for_each(|(protocol, gateway)| protocol.start(gateway));
    }

    fn gateway(&self, rank: usize) -> Option<Gateway> {
        Some(Gateway::new(self.host.get()?.upgrade()?, rank))
    }

    fn each(&self) -> impl Iterator<Item = (&dyn ConnectionProtocol, Gateway)> {
        let ranked = self.protocols.iter().enumerate();
        ranked.filter_map(|(rank, protocol)| Some((&**protocol, self.gateway(rank)?)))
    }
}

impl Host {
    /// The host's routes, to merge into an axum 0.8 application that is reached over HTTPS at the
    /// host's name: `/.amorphos`, `/.well-known/amorphos`, those under `/amorphos-files/`, and those of
    /// each connection protocol.
    ///
    /// ```
    /// # fn example(host: amorphos_host::Host) -> axum::Router {
    /// axum::Router::new()
    ///     .route("/", axum::routing::get(async || "our home page"))
    ///     .merge(host.router())
    /// # }
    /// ```
    pub fn router(&self) -> axum::Router {
        let host = self.clone();
        // A cache on the way would hide a new key.
        let publish = get(async move || ([(header::CACHE_CONTROL, "no-cache")], Json(host.info())));
        let routes = PATHS.iter().fold(axum::Router::new(), |routes, path| {
            routes.route(path, publish.clone())
        });
        let features = self.part::<Routes>().iter();
        let routes = features.fold(routes, |routes, its| routes.merge(its(self)));
        let protocols = self.part::<Arc<Plugged>>().each();
        protocols.fold(routes, |routes, (protocol, gateway)| {
            routes.merge(protocol.routes(gateway))
        })
    }
}

#[async_trait]
impl Connectors for Plugged {
    fn describe(self: Arc<Self>, rank: usize) -> Vec<ConnectionInfo> {
        let describe = |gateway| self.protocols[rank].describe(&gateway);
        self.gateway(rank).map(describe).unwrap_or_default()
    }

    async fn connect(
        self: Arc<Self>,
        rank: usize,
        peer: HostName,
        offer: ConnectionInfo,
    ) -> Result<Box<dyn Link>, Error> {
        let gateway = self.gateway(rank).ok_or_else(Error::stopped)?;
        self.protocols[rank].connect(gateway, peer, offer).await
    }
}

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
