//! Changes that the application makes to its follows. Each gets a count, by which the replica that
//! runs the follows finds what it has yet to take up.

use std::sync::Arc;

use amorphos_store::{Transaction, sql};
use tokio::sync::Notify;

use super::table;
use crate::base::{Error, Replicas};

/// Tells the other replicas that there are follows, or that one has changed.
pub(super) const CHANGED_TOPIC: &str = "amorphos-feeds-changed";

pub(super) struct Changes {
    pub(super) replicas: Replicas,
    /// Woken when a change has committed.
    pub(super) made: Arc<Notify>,
}

impl Changes {
    /// Gives the count for a row's `changed`, and has the change taken up after the commit.
    pub(super) async fn count(&self, transaction: &mut Transaction) -> Result<i64, Error> {
        let (made, replicas) = (self.made.clone(), self.replicas.clone());
        transaction.after_commit(move || {
            made.notify_one();
            replicas.tell_others(CHANGED_TOPIC, "");
        });
        Ok(table::count_change(transaction).await?)
    }

    /// Locks the follow `id`, and has it taken up afresh after the commit.
    pub(super) async fn mark_changed(
        &self,
        transaction: &mut Transaction,
        id: u64,
    ) -> Result<(), Error> {
        let count = self.count(transaction).await?;
        let mark = sql("UPDATE amorphos_follows SET changed = $2 WHERE id = $1");
        transaction
            .execute(mark.bind(id.cast_signed()).bind(count))
            .await?;
        Ok(())
    }
}
