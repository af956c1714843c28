//! The source of other hosts' information. It caches nothing.

use amorphos_core::{HostInfo, HostName};
use async_trait::async_trait;

use crate::base::Error;

/// Where other hosts' information comes from, in place of `https://HOST/.amorphos`. Hosts' keys are
/// taken on its word.
#[async_trait]
pub trait Directory: Send + Sync + 'static {
    /// The information of `host` as it is now. The host does the caching.
    async fn fetch(&self, host: &HostName) -> Result<HostInfo, Error>;
}
