//! Deletes what has been kept long enough, in steps that never hold the write lock for long.

use std::sync::Arc;
use std::time::Duration;

use amorphos_store::{Store, sql};

use super::{Storage, StoredTime};
use crate::base::clock;

const PRUNE_EVERY: Duration = Duration::from_secs(600);

pub(crate) async fn prune(storage: Arc<Storage>) {
    loop {
        if let Some(store) = storage.opened()
            && let Err(error) = prune_once(store, storage.now()).await
        {
            tracing::warn!(%error, "cannot prune old records");
        }
        tokio::time::sleep(PRUNE_EVERY).await;
    }
}

async fn prune_once(store: &Store, time: StoredTime) -> Result<(), amorphos_store::Error> {
    let now = clock::seconds();
    let old = time.running_seconds() - clock::as_millis(clock::RETENTION) / 1000;
    let deletions = [
        (
            "DELETE FROM amorphos_answers WHERE ctid = ANY(ARRAY(SELECT ctid FROM amorphos_answers WHERE stored_at < $1 LIMIT 1000))",
            old,
        ),
        // A dead letter's failure lasts as long as the letter.
        (
            "DELETE FROM amorphos_receipts WHERE id = ANY(ARRAY(SELECT id FROM amorphos_receipts r WHERE stored_at < $1 AND (SELECT 1 FROM amorphos_outbox o WHERE o.id = r.id) IS NULL LIMIT 1000))",
            old,
        ),
        (
            "DELETE FROM amorphos_send_keys WHERE ctid = ANY(ARRAY(SELECT ctid FROM amorphos_send_keys WHERE stored_at < $1 LIMIT 1000))",
            old,
        ),
        (
            "DELETE FROM amorphos_assertions WHERE id = ANY(ARRAY(SELECT id FROM amorphos_assertions WHERE keep_until < $1 LIMIT 1000))",
            now,
        ),
    ];
    for (statement, before) in deletions {
        while store.execute(sql(statement).bind(before)).await? > 0 {}
    }
    Ok(())
}
