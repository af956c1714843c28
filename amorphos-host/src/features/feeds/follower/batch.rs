//! Events on their way to a handler. The position moves in the transaction of the handler's writes.

use amorphos_core::Failure;
use amorphos_store::Transaction;

use super::table::{FOLLOWING, REMOVED, Stored};
use crate::features::feeds::wire::Entry;
use crate::features::feeds::{Event, FeedAddress};

/// The events of a page that are not yet committed.
pub(super) struct Batch<'a> {
    pub(super) feed: &'a FeedAddress,
    pub(super) topic: &'a str,
    pub(super) entries: &'a [Entry],
    /// As it was last committed.
    pub(super) stored: Stored,
    /// The row is no longer ours to write.
    pub(super) is_stale: bool,
    /// The next commit removes the follow.
    pub(super) ends_follow: bool,
}

impl Batch<'_> {
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn follow(&self) -> u64 {
        self.stored.id.cast_unsigned()
    }

    pub(super) fn event(&self, index: usize) -> Event {
        let Stored { position, note, .. } = &self.stored;
        let mut event = position.event(self.feed, self.topic, &self.entries[index]);
        event.note.clone_from(note);
        event
    }

    /// Commits `transaction` with the position after the first `count` events, which leave the batch.
    pub(super) async fn commit(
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
