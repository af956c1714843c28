//! The features of a host. Each comes after those that it needs.

use crate::base::StartError;
use crate::features;
use crate::rpc::Setup;

pub(super) async fn install(setup: &mut Setup<'_>) -> Result<(), StartError> {
    // First, since the others ask whether there are other replicas.
    features::cluster::install(setup).await?;
    features::durable::install(setup).await?;
    features::outbox::install(setup).await?;
    features::feeds::install(setup).await?;
    features::files::install(setup).await?;
    features::describe::install(setup).await?;
    features::trace::install(setup).await?;
    features::abuse::install(setup).await?;
    features::statements::install(setup).await?;
    #[cfg(feature = "acme")]
    features::acme::install(setup).await?;
    Ok(())
}
