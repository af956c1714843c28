//! `https-jwt` with a way in for the demo, since a host's own API will not forge a message.

use std::sync::Arc;

use amorphos::connection::{ConnectionProtocol, Gateway, HttpsJwt, Link, async_trait};
use amorphos::wire::ConnectionInfo;
use amorphos::{Error, HostName};
use parking_lot::Mutex;

use crate::outcome::Outcome;

#[derive(Clone, Default)]
pub(super) struct RawLinks {
    protocol: HttpsJwt,
    gateway: Arc<Mutex<Option<Gateway>>>,
}

impl RawLinks {
    /// Logs in to `peer` as the forging host, and gives a link that carries any packet.
    pub(super) async fn link(&self, peer: &HostName) -> Outcome<Box<dyn Link>> {
        let gateway = self
            .gateway
            .lock()
            .clone()
            .ok_or("the forging host has not started")?;
        let offer = gateway.offer_of(peer).await?;
        Ok(self.connect(gateway, peer.clone(), offer).await?)
    }
}

#[async_trait]
impl ConnectionProtocol for RawLinks {
    fn name(&self) -> &str {
        self.protocol.name()
    }

    fn describe(&self, gateway: &Gateway) -> Vec<ConnectionInfo> {
        self.protocol.describe(gateway)
    }

    fn routes(&self, gateway: Gateway) -> axum::Router {
        self.protocol.routes(gateway)
    }

    fn start(&self, gateway: Gateway) {
        *self.gateway.lock() = Some(gateway.clone());
        self.protocol.start(gateway);
    }

    async fn connect(
        &self,
        gateway: Gateway,
        peer: HostName,
        offer: ConnectionInfo,
    ) -> Result<Box<dyn Link>, Error> {
        self.protocol.connect(gateway, peer, offer).await
    }
}
