//! What an operator has against hosts that misbehave: blocks, and the limit `requests-per-second`.
//! See `docs/abuse.md`.

pub mod blocks;
mod rates;

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use rates::Rates;
use tokio::time::Instant;

use crate::base::{Limits, StartError};
use crate::rpc::{Host, Setup};

/// Empty while no peer has a limit, so that requests then do not wait for each other.
type InForce = Arc<RwLock<Option<Mutex<Rates>>>>;

pub(crate) async fn install(setup: &mut Setup<'_>) -> Result<(), StartError> {
    let rates: InForce = Arc::new(Rates::new(&setup.engine.limits).map(Mutex::new).into());
    setup.parts.insert(rates.clone());
    setup
        .hooks
        .gates
        .push(Box::new(move |peer, request| match &*rates.read() {
            Some(rates) => rates.lock().take(&peer.name, request.id(), Instant::now()),
            None => Ok(()),
        }));
    blocks::install(setup).await
}

impl Host {
    /// Takes up the three limits on requests per second from `limits`, which have been checked.
    ///
    /// This is for the daemon's reload, and may change in any release.
    #[doc(hidden)]
    pub fn replace_rates(&self, limits: &Limits) {
        *self.part::<InForce>().write() = Rates::new(limits).map(Mutex::new);
    }
}
