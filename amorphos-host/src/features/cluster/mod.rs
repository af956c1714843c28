//! One host as several replicas: notes from one replica to another. See `docs/cluster.md`.
//!
//! Code written against [`Replicas`] works unchanged on a lone host, which is its own only replica.

#[cfg(feature = "nats")]
mod nats;
mod settings;

pub use bytes::Bytes;
pub use settings::Nats;

use crate::base::StartError;
pub use crate::base::{Replicas, Subscription};
use crate::config::Config;
use crate::rpc::Setup;

impl Config {
    /// Runs as one of several replicas that share a PostgreSQL database and talk through NATS.
    /// Needs the cargo feature `nats`.
    #[must_use]
    pub fn cluster(mut self, nats: Nats) -> Self {
        self.settings.insert(nats);
        self
    }
}

/// Reads the URL and the files for logging in, as each connection does.
#[cfg_attr(not(feature = "nats"), allow(unused_variables))]
pub(crate) async fn check(config: &Config) -> Result<(), StartError> {
    #[cfg(feature = "nats")]
    if let Some(settings) = config.settings.get() {
        nats::prepare(settings).await.map_err(StartError::Cluster)?;
    }
    Ok(())
}

pub(crate) async fn install(setup: &mut Setup<'_>) -> Result<(), StartError> {
    let (settings, storage) = (setup.config.settings.get::<Nats>(), setup.storage());
    match (settings, storage.opened().filter(|store| store.is_shared())) {
        (None, _) => Ok(()),
        (Some(_), None) => Err(StartError::Config(
            "replicas share their state through PostgreSQL: set its URL as well as that of NATS"
                .into(),
        )),
        #[cfg(feature = "nats")]
        (Some(settings), Some(store)) => {
            let engine = &setup.engine;
            let bus = nats::NatsBus::connect(engine, settings, store).await;
            engine.replicas.join(bus.map_err(StartError::Cluster)?);
            Ok(())
        }
        #[cfg(not(feature = "nats"))]
        _ => Err(StartError::Cluster(
            "this program was built without NATS: turn on the cargo feature `nats`".into(),
        )),
    }
}
