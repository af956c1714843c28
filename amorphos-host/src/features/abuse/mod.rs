//! What an operator has against hosts that misbehave: blocks, and the limit `requests-per-second`.
//! See `docs/abuse.md`.

pub mod blocks;
mod rates;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::base::StartError;
use crate::rpc::Setup;

pub(crate) async fn install(setup: &mut Setup<'_>) -> Result<(), StartError> {
    if let Some(rates) = rates::Rates::new(&setup.engine.limits).map(Mutex::new) {
        let count = move |peer: &crate::peer::Peer, request: &amorphos_core::Request| {
            rates.lock().take(&peer.name, request.id(), Instant::now())
        };
        setup.hooks.gates.push(Box::new(count));
    }
    blocks::install(setup).await
}
