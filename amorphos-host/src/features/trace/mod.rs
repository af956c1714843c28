//! What a host knows of one message's way: see [`Host::trace`]. No part of a payload is in it, not
//! even the reason of a failure.

mod arrivals;
mod finding;

use std::sync::Arc;

use arrivals::Arrivals;
use async_trait::async_trait;
pub use finding::{State, Trace};

use crate::base::{Error, StartError, ids};
use crate::features::durable::is_run;
pub use crate::features::outbox::tries::Try;
use crate::rpc::{Host, Lifecycle, Setup};

impl Host {
    /// The way of the send `id`: as its sender, if this host is that, and then as its receiver. The
    /// sender knows a message until 7 days after its answer. A receiver that has a database knows
    /// the last 100,000 tries that it answered. Of failures it notes 100 a minute for each peer, and
    /// 1,000 in all.
    ///
    /// At the sender, `id` may also be the send's [idempotency key](crate::outbox::Sending::idempotency_key),
    /// or an id that it had before it was [retried as new](crate::outbox::Outbox::retry_as_new).
    pub async fn trace(&self, id: &str) -> Result<Vec<Trace>, Error> {
        self.part::<Arc<Arrivals>>().write_noted().await;
        match self.storage().opened() {
            Some(store) => finding::find(store, self.name(), id).await,
            None => Ok(Vec::new()),
        }
    }
}

pub(crate) async fn install(setup: &mut Setup<'_>) -> Result<(), StartError> {
    let (arrivals, peers) = (Arc::new(Arrivals::new(setup)), setup.engine.peers.clone());
    setup.spawn_at_start(arrivals.clone().keep_writing());
    setup.lifecycles.push(arrivals.clone());
    setup.parts.insert(arrivals.clone());
    setup
        .hooks
        .observers
        .push(Box::new(move |origin, request, answer, is_durable| {
            // A send from another implementation is known only by its durable action.
            if is_durable || (ids::is_stored(request.id()) && !is_run(request)) {
                arrivals.note(
                    request,
                    peers.link_from(&origin.peer, origin.back.link()),
                    answer,
                );
            }
        }));
    Ok(())
}

#[async_trait]
impl Lifecycle for Arrivals {
    async fn flush(&self) {
        self.write_noted().await;
    }
}
