//! The features of a host. Each comes after those that it needs.

use crate::base::StartError;
use crate::config::Config;
use crate::features;
use crate::rpc::{Host, Registry, Setup};

/// Finds the mistakes that need no database and no connection.
pub(super) async fn check(config: &Config, registry: &Registry) -> Result<(), StartError> {
    features::cluster::check(config).await?;
    features::feeds::check(registry)?;
    #[cfg(feature = "acme")]
    features::acme::check(config)?;
    Ok(())
}

pub(super) async fn install(setup: &mut Setup<'_>) -> Result<(), StartError> {
    // First, since the others ask whether there are other replicas.
    features::cluster::install(setup).await?;
    features::durable::install(setup).await?;
    features::outbox::install(setup).await?;
    features::feeds::install(setup).await?;
    features::streams::install(setup).await?;
    features::files::install(setup).await?;
    features::describe::install(setup).await?;
    features::trace::install(setup).await?;
    features::abuse::install(setup).await?;
    features::statements::install(setup).await?;
    #[cfg(feature = "acme")]
    features::acme::install(setup).await?;
    Ok(())
}

/// Readies a running host for a `registry` with other protocols. Only the first step may fail, so
/// that a failure changes nothing.
pub(super) async fn replace(host: &Host, registry: &mut Registry) -> Result<(), StartError> {
    features::feeds::replace(host, registry).await?;
    features::describe::leave_out_unusable_schemas(registry);
    Ok(())
}
