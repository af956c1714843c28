//! Durable sends: messages that are stored first, and sent until they are answered. See
//! `docs/delivery.md`.

// `pacing`, `service_pace`, `throttle` and `rate` decide, as plain state that is given the time. The
// task in `sender` acts on what they decide, through `round`.

mod expiry;
mod keys;
mod listing;
mod mending;
mod message;
mod outcomes;
mod pacing;
mod policy;
mod rate;
mod reports;
mod round;
mod sender;
mod senders;
mod sending;
mod service_pace;
#[cfg(test)]
mod simulation;
mod status;
mod storing;
mod table;
mod throttle;
pub(crate) mod tries;
mod waiters;

use std::sync::Arc;
use std::time::Duration;

pub use listing::{Backlog, Details, Entry, Filter, Setback};
use message::NewMessage;
pub use policy::Retransmission;
use senders::Senders;
pub use sending::{Receipt, Sending};
pub use status::{Outbox, Status};

use crate::base::StartError;
use crate::rpc::{Lifecycle, Setup};
use crate::storage::Storage;

/// How long a shutdown waits for answers to stored messages in flight, which are safe either way.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(1);

const PRUNE: [&str; 2] = [
    // A dead letter's failure lasts as long as the letter.
    "DELETE FROM amorphos_receipts WHERE id = ANY(ARRAY(SELECT id FROM amorphos_receipts r WHERE stored_at < $1 AND (SELECT 1 FROM amorphos_outbox o WHERE o.id = r.id) IS NULL LIMIT 1000))",
    "DELETE FROM amorphos_send_keys WHERE ctid = ANY(ARRAY(SELECT ctid FROM amorphos_send_keys WHERE stored_at < $1 LIMIT 1000))",
];

pub(crate) async fn install(setup: &mut Setup<'_>) -> Result<(), StartError> {
    let (storage, policies) = (
        setup.storage(),
        policy::Policies::new(&setup.registry.declarations)?,
    );
    if let Some(store) = storage.opened() {
        table::recover(store, storage.now()).await?;
    }
    for delete in PRUNE {
        setup.spawn_at_start(storage.clone().prune(delete, Storage::retention_cutoff));
    }
    let senders = Senders::new(setup.engine.clone(), storage, policies);
    setup.spawn_at_start(senders.clone().watch());
    setup.lifecycles.push(Arc::new(senders.clone()));
    setup.parts.insert(Outbox::start(senders.clone()));
    setup.hooks.take_stored = Some(Box::new(move |peer, id, answer| {
        senders.answered(peer, id, answer)
    }));
    Ok(())
}

impl Lifecycle for Senders {
    fn is_busy(&self, waited: Duration) -> bool {
        waited < SHUTDOWN_PATIENCE && self.has_work_in_flight()
    }
}
