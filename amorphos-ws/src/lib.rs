//! The connection protocol `phoenix-channel`: one WebSocket that carries packets both ways, framed
//! as version 2 of Phoenix Channels. `spec/phoenix-channel.md` defines it.

mod channel;
mod client;
#[cfg(feature = "unstable-codec")]
pub mod frame;
#[cfg(not(feature = "unstable-codec"))]
#[allow(unreachable_pub)]
mod frame;
mod server;
mod socket;
mod topic;
mod transport;

use std::time::Duration;

use amorphos_core::{ConnectionInfo, HostName, Version};
use amorphos_host::Error;
use amorphos_host::connection::{ConnectionProtocol, Gateway, Link, async_trait};

/// The connection protocol `phoenix-channel` 1.0.0.
#[derive(Clone, Debug)]
pub struct PhoenixChannel {
    path: String,
    template: String,
    heartbeat: Duration,
}

impl PhoenixChannel {
    /// Serves at `/socket/websocket`, with the topics `remotes:{{host}}` and a heartbeat of 30 s.
    pub fn new() -> Self {
        Self {
            path: "/socket/websocket".into(),
            template: "remotes:{{host}}".into(),
            heartbeat: Duration::from_secs(30),
        }
    }

    /// Serves at another `websocket-path`.
    #[must_use]
    pub fn websocket_path(mut self, path: &str) -> Self {
        self.path = format!("/{}", path.trim_start_matches('/'));
        self
    }

    /// Publishes another `topic-template`, in which `{{host}}` stands for the joining host.
    #[must_use]
    pub fn topic_template(mut self, template: &str) -> Self {
        self.template = template.to_owned();
        self
    }

    /// Sends heartbeats more often than every 30 s, for a proxy that closes quiet sockets early.
    #[must_use]
    pub fn heartbeat(mut self, interval: Duration) -> Self {
        self.heartbeat = interval.clamp(Duration::from_millis(10), Duration::from_secs(30));
        self
    }
}

impl Default for PhoenixChannel {
    fn default() -> Self {
        Self::new()
    }
}

#[async_trait]
impl ConnectionProtocol for PhoenixChannel {
    fn name(&self) -> &str {
        "phoenix-channel"
    }

    fn describe(&self, gateway: &Gateway) -> Vec<ConnectionInfo> {
        let entry = ConnectionInfo::new(self.name(), Version::new(1, 0, 0))
            .with_parameter("websocket-path", self.path.as_str())
            .with_parameter("topic-template", self.template.as_str())
            .with_parameter("keys", gateway.keys());
        vec![entry]
    }

    fn routes(&self, gateway: Gateway) -> axum::Router {
        axum::Router::new().route(&self.path, server::route(gateway, self.template.clone()))
    }

    async fn connect(
        &self,
        gateway: Gateway,
        peer: HostName,
        offer: ConnectionInfo,
    ) -> Result<Box<dyn Link>, Error> {
        Ok(Box::new(
            client::join(&gateway, &peer, &offer, self.heartbeat).await?,
        ))
    }
}
