//! Erasing an event's payload, and telling followers of that with a later event. One such event is
//! enough, so an erasure is safe to repeat.

use std::sync::Arc;

use amorphos_store::{Transaction, sql};

use super::Publisher;
use super::log::{ERASES, Log, NewEvents};
use crate::base::Error;

/// What [`Feeds::erase_and_tell`](crate::feeds::Feeds::erase_and_tell) did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Erasure {
    /// Whether the event still had its payload.
    pub had_payload: bool,
    /// The number of the event that tells followers, or `None` if no payload was ever published
    /// under the number that was given.
    pub told_in: Option<u64>,
}

impl Publisher {
    /// Deletes an event's payload, and says whether there was one.
    pub(crate) async fn erase(
        &self,
        transaction: &mut Transaction,
        feed: usize,
        topic: &str,
        number: u64,
    ) -> Result<bool, Error> {
        transaction.purge_deleted().await?;
        let erase = sql(
            "UPDATE amorphos_events SET payload = NULL, trace = NULL, bytes = 0 \
            WHERE topic_id = (SELECT id FROM amorphos_topics WHERE feed = $1 AND topic = $2) \
            AND number = $3 AND payload IS NOT NULL",
        );
        let erase = erase.bind(&self.hints.feed(feed).path).bind(topic);
        Ok(transaction
            .execute(erase.bind(number.cast_signed()))
            .await?
            > 0)
    }

    /// Followers may have a copy of an event that is erased or removed here, so they are told of that
    /// too. The event that tells is small, and is added even if the disk has no room for new work.
    pub(crate) async fn erase_and_tell(
        self: &Arc<Self>,
        transaction: &mut Transaction,
        feed: usize,
        topic: &str,
        number: u64,
    ) -> Result<Erasure, Error> {
        // The topic's row comes before the event's, as in retention, or the two could deadlock.
        let lock = sql(
            "SELECT id, head, removed FROM amorphos_topics WHERE feed = $1 AND topic = $2 FOR UPDATE",
        );
        let lock = lock.bind(&self.hints.feed(feed).path).bind(topic);
        let log = transaction.fetch_optional(lock).await?;
        let log = log.as_ref().map(Log::read).transpose()?.unwrap_or_default();
        if !(1..=log.head.cast_unsigned()).contains(&number) {
            return Ok(Erasure::default());
        }
        let had_payload = self.erase(transaction, feed, topic, number).await?;
        let erasure = |told_in| Erasure {
            had_payload,
            told_in,
        };
        let mark = format!("{ERASES}{number}");
        // Finds an event that tells of this one, or this one if it tells of another.
        let told = sql(
            "SELECT number FROM amorphos_events WHERE topic_id = $1 AND number >= $2 \
            AND (trace = $3 OR number = $2 AND trace IS NOT NULL) ORDER BY number LIMIT 1",
        );
        let told = told.bind(log.id).bind(number.cast_signed()).bind(&mark);
        if !had_payload && let Some(row) = transaction.fetch_optional(told).await? {
            let found = row.get::<i64>(0)?.cast_unsigned();
            return Ok(erasure((found != number).then_some(found)));
        }
        let telling = NewEvents {
            topic: topic.to_owned(),
            payloads: vec![None],
            trace: Some(mark),
        };
        Ok(erasure(Some(self.add(transaction, feed, telling).await?)))
    }
}
