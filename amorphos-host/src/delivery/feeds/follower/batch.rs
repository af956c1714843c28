//! Events on their way to a handler. The position moves in the transaction of the handler's writes.

use amorphos_core::Failure;
use amorphos_store::Transaction;
use async_trait::async_trait;

use super::table::{FOLLOWING, REMOVED, Stored};
use crate::delivery::feeds::wire::Entry;
use crate::delivery::feeds::{Event, FeedAddress};

/// What runs the application's handlers of events.
#[async_trait]
pub(crate) trait EventHandlers: Send + Sync {
    fn takes(&self, feed: &FeedAddress) -> bool;

    /// Handles and commits at least the first event of `batch`, or fails on it.
    async fn handle(&self, batch: &mut Batch<'_>) -> Result<(), Failure>;
}

/// The events of a page that are not yet committed.
pub(crate) struct Batch<'a> {
    pub(crate) feed: &'a FeedAddress,
    pub(super) topic: &'a str,
    pub(super) entries: &'a [Entry],
    /// As it was last committed.
    pub(super) stored: Stored,
    /// The row is no longer ours to write.
    pub(crate) is_stale: bool,
    /// The next commit removes the follow.
    pub(crate) ends_follow: bool,
}

impl Batch<'_> {
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn follow(&self) -> u64 {
        self.stored.id.cast_unsigned()
    }

    pub(crate) fn event(&self, index: usize) -> Event {
        let Stored { position, note, .. } = &self.stored;
        let mut event = position.event(self.feed, self.topic, &self.entries[index]);
        event.note.clone_from(note);
        event
    }

    /// Commits `transaction` with the position after the first `count` events, which leave the batch.
    pub(crate) async fn commit(
        &mut self,
        mut transaction: Transaction,
        count: usize,
    ) -> Result<(), Failure> {
        let (mut next, (handled, rest)) = (self.stored.clone(), self.entries.split_at(count));
        next.position.advance(handled);
        let ends = std::mem::take(&mut self.ends_follow);
        next.set_state(if ends { REMOVED } else { FOLLOWING }, None);
        if !next.write(&mut transaction).await? {
            self.is_stale = true;
            return Err(Failure::unavailable("the follow was changed meanwhile"));
        }
        transaction.commit().await?;
        (self.stored, self.entries, self.is_stale) = (next, rest, ends);
        Ok(())
    }
}
