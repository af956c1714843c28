//! The connection protocol of a simulated network.

use std::sync::Arc;

use super::wires::Wires;
use crate::connection::{
    ConnectionProtocol, Directory, Gateway, Inlet, Link, Refusal, async_trait,
};
use crate::wire::{ConnectionInfo, Packet};
use crate::{Error, HostInfo, HostName, Version};

#[derive(Clone)]
pub(super) struct Memory(pub(super) Arc<Wires>);

#[async_trait]
impl Directory for Memory {
    async fn fetch(&self, host: &HostName) -> Result<HostInfo, Error> {
        Ok(self.0.reach(None, host)?.host().info())
    }
}

/// Keeps a host on the network until the host's tasks are cancelled.
struct Presence(Arc<Wires>, HostName);

impl Drop for Presence {
    fn drop(&mut self) {
        self.0
            .change(|state| _ = state.hosts.insert(self.1.clone(), None));
    }
}

#[async_trait]
impl ConnectionProtocol for Memory {
    fn name(&self) -> &str {
        "memory"
    }

    fn describe(&self, _: &Gateway) -> Vec<ConnectionInfo> {
        vec![ConnectionInfo::new(self.name(), Version::new(1, 0, 0))]
    }

    fn start(&self, gateway: Gateway) {
        let host = gateway.host().clone();
        self.0
            .change(|state| _ = state.hosts.insert(host.name().clone(), Some(gateway)));
        let presence = Presence(self.0.clone(), host.name().clone());
        host.spawn(async move {
            let _presence = presence;
            std::future::pending().await
        });
    }

    async fn connect(
        &self,
        gateway: Gateway,
        to: HostName,
        _: ConnectionInfo,
    ) -> Result<Box<dyn Link>, Error> {
        let link = MemoryLink {
            network: self.0.clone(),
            from: gateway.host().name().clone(),
            to,
        };
        link.reach()?
            .vouch(link.from.clone())
            .map_err(|refusal| link.refused(&refusal))?;
        Ok(Box::new(link))
    }
}

#[derive(Clone)]
struct MemoryLink {
    network: Arc<Wires>,
    from: HostName,
    to: HostName,
}

impl MemoryLink {
    fn reach(&self) -> Result<Gateway, Error> {
        self.network.reach(Some(&self.from), &self.to)
    }

    fn refused(&self, refusal: &Refusal) -> Error {
        Error::refused(&self.to, refusal.code(), refusal.reason())
    }

    async fn deliver(&self, packet: &Packet) -> Result<(), Refusal> {
        self.network
            .deliver(&self.from, &self.to, packet.as_str())
            .await
    }
}

#[async_trait]
impl Link for MemoryLink {
    async fn send(&self, packet: Packet) -> Result<(), Error> {
        self.reach()?;
        let arrivals = {
            let mut state = self.network.state.lock();
            let faults = state
                .faults
                .get(&(self.from.clone(), self.to.clone()))
                .copied();
            faults.unwrap_or_default().arrivals(&mut state.random)
        };
        if let [delay] = arrivals[..]
            && delay.is_zero()
        {
            return self
                .deliver(&packet)
                .await
                .map_err(|refusal| self.refused(&refusal));
        }
        for delay in arrivals {
            let (link, packet) = (self.clone(), packet.clone());
            // Not the sender's task: a packet that has left arrives even if its sender crashes.
            tokio::spawn(async move {
                tokio::time::sleep(delay).await;
                _ = link.deliver(&packet).await;
            });
        }
        Ok(())
    }

    async fn run(&self, inlet: Inlet) -> Result<(), Error> {
        let mut changed = self.network.changed.subscribe();
        loop {
            self.reach()?;
            tokio::select! {
                _ = changed.changed() => {}
                _ = inlet.closing() => return Ok(()),
            }
        }
    }
}
