//! Deletes what has been kept long enough, in steps that never hold the write lock for long.

use std::sync::Arc;
use std::time::Duration;

use amorphos_store::{Error, Store, sql};

use super::Storage;
use crate::base::clock;

const PRUNE_EVERY: Duration = Duration::from_secs(600);

impl Storage {
    /// The running time, in seconds, before which answers and idempotency keys are forgotten.
    pub(crate) fn retention_cutoff(&self) -> i64 {
        self.now().running_seconds() - clock::as_millis(clock::RETENTION) / 1000
    }

    /// Runs `delete` now and then, with `cutoff` as `$1`, until it deletes nothing. One run of it
    /// should delete a thousand rows at most.
    pub(crate) async fn prune(self: Arc<Self>, delete: &'static str, cutoff: fn(&Self) -> i64) {
        loop {
            if let Some(store) = self.opened()
                && let Err(error) = delete_all(store, delete, cutoff(&self)).await
            {
                tracing::warn!(%error, "cannot prune old records");
            }
            tokio::time::sleep(PRUNE_EVERY).await;
        }
    }
}

async fn delete_all(store: &Store, delete: &'static str, cutoff: i64) -> Result<(), Error> {
    while store.execute(sql(delete).bind(cutoff)).await? > 0 {}
    Ok(())
}
