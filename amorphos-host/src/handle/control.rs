//! What a [`Host`](super::Host) asks of the layer that built it.

use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{HostInfo, HostList, HostName};
use async_trait::async_trait;

use super::inspect::Check;
use crate::base::Error;
use crate::base::stats::{PeerStatus, Stats};

/// Each is described at the method of `Host` that has its name.
#[async_trait]
pub(crate) trait Control: Send + Sync {
    fn info(&self) -> HostInfo;
    fn router(self: Arc<Self>) -> axum::Router;
    fn stats(&self) -> Stats;
    fn peers(&self) -> Vec<PeerStatus>;
    fn set_lists(&self, allow: HostList, deny: HostList);
    async fn discover(&self, peer: &HostName) -> Result<HostInfo, Error>;
    async fn inspect(&self, name: &str) -> Vec<Check>;
    async fn rotate_keys(&self, overlap: Duration) -> Result<String, Error>;
    async fn check_ready(&self) -> Result<(), Error>;
    async fn shutdown(&self);
    async fn abort(&self);
}
