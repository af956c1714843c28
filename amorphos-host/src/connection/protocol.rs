//! Connection protocols, and how the peers reach those that are plugged in.

use std::sync::Arc;

use amorphos_core::{ConnectionInfo, HostName};
use async_trait::async_trait;

use super::{Gateway, GatewayParts};
use crate::base::Error;
use crate::handle::WeakHost;
use crate::peer::{Connectors, Link};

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
    pub(crate) protocols: Vec<Arc<dyn ConnectionProtocol>>,
    pub(crate) host: WeakHost,
    pub(crate) parts: Arc<GatewayParts>,
}

impl Plugged {
    fn gateway(&self, rank: usize) -> Option<Gateway> {
        Some(Gateway::new(
            self.host.upgrade()?,
            Arc::clone(&self.parts),
            rank,
        ))
    }

    pub(crate) fn each(&self) -> impl Iterator<Item = (&dyn ConnectionProtocol, Gateway)> {
        let ranked = self.protocols.iter().enumerate();
        ranked.filter_map(|(rank, protocol)| Some((&**protocol, self.gateway(rank)?)))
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
