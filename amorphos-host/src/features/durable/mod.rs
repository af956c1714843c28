//! Handlers that use the database: a transaction that commits with the answer, and durable actions,
//! which run once however often a request is sent. See `docs/delivery.md`.

mod actions;
mod batch;
mod context;
mod quota;
mod runs;
mod stored_answers;
mod tally;
mod work;

use amorphos_store::Schema;
pub(crate) use batch::LONGEST_BATCH;
pub(crate) use quota::Quota;
pub(crate) use runs::{TAKES_RUNS, carrying, is_run};
use stored_answers::StoredAnswers;
pub(crate) use work::{Staged, Work};

use crate::base::StartError;
use crate::rpc::{Offered, Protocol, Setup};
use crate::storage::Storage;

const PRUNE: &str = "DELETE FROM amorphos_answers WHERE ctid = ANY(ARRAY(\
    SELECT ctid FROM amorphos_answers WHERE stored_at < $1 LIMIT 1000))";

impl Protocol {
    /// Has the host create and migrate these tables before it serves.
    pub fn schema(mut self, schema: Schema) -> Self {
        self.details
            .get_or_insert_default::<Vec<Schema>>()
            .push(schema);
        self
    }
}

pub(crate) async fn install(setup: &mut Setup<'_>) -> Result<(), StartError> {
    let (storage, declarations) = (setup.storage(), &setup.registry.declarations);
    let lists = declarations
        .iter()
        .filter_map(|protocol| protocol.details.get::<Vec<Schema>>());
    let schemas: Vec<Schema> = lists.flatten().copied().collect();
    if !schemas.is_empty() || setup.registry.actions().any(|action| action.is_durable) {
        let store = storage.open().await?;
        for schema in &schemas {
            store.migrate(schema).await?;
        }
    }
    setup
        .parts
        .insert(StoredAnswers::start(storage.clone(), &setup.engine.tasks));
    let quota = Quota::start(setup.engine.clone(), storage.clone()).await;
    setup.parts.insert(quota);
    setup.spawn_at_start(storage.prune(PRUNE, Storage::retention_cutoff));
    setup.hooks.abilities.push(TAKES_RUNS);
    setup.registry.add(runs::protocol(), Offered::AsEnvelope)
}
