//! Writes the logs of topics. Whoever changes one holds its topic's row until the commit, so numbers
//! have no gaps and appear in order.

use amorphos_core::Payload;
use amorphos_store::{Error, Transaction, Value, sql};

use crate::base::ids;

/// How many more events one transaction removes than it adds.
pub(super) const REMOVED_AT_ONCE: i64 = 1000;
/// In place of the size, for the row that stays of the last removed event.
pub(super) const REMOVED: i64 = -1;

/// An event that tells of an erasure has no payload, and has this and the erased number in its column
/// `trace`. A replica of an earlier release takes that for no trace, and serves an erased event.
pub(super) const ERASES: &str = "erases ";

/// A topic's row.
#[derive(Clone, Copy, Default)]
pub(super) struct Log {
    pub(super) id: i64,
    pub(super) head: i64,
    pub(super) removed: i64,
}

impl Log {
    /// Reads `id, head, removed`.
    pub(super) fn read(row: &amorphos_store::Row) -> Result<Self, Error> {
        Ok(Self {
            id: row.get(0)?,
            head: row.get(1)?,
            removed: row.get(2)?,
        })
    }

    /// Removes the events up to `last`, which must be past those already removed.
    pub(super) async fn remove(self, last: i64, within: &mut Transaction) -> Result<(), Error> {
        for statement in [
            "DELETE FROM amorphos_events WHERE topic_id = $1 AND number >= $3 AND number < $2",
            "UPDATE amorphos_events SET bytes = -1, payload = NULL, trace = NULL \
            WHERE topic_id = $1 AND number = $2 AND number > $3",
            "UPDATE amorphos_topics SET removed = $2, oldest_at = \
            (SELECT stored_at FROM amorphos_events WHERE topic_id = $1 AND number = $2 + 1) \
            WHERE id = $1 AND removed = $3",
        ] {
            let statement = sql(statement).bind(self.id).bind(last).bind(self.removed);
            within.execute(statement).await?;
        }
        Ok(())
    }
}

/// Events for one topic, of which there is at least one.
pub(super) struct NewEvents {
    pub(super) topic: String,
    /// `None` for an event that tells of an erasure.
    pub(super) payloads: Vec<Option<Payload>>,
    /// A `TraceContext` as text, or see [`ERASES`].
    pub(super) trace: Option<String>,
}

impl NewEvents {
    pub(super) fn bytes(&self) -> usize {
        self.payloads
            .iter()
            .flatten()
            .map(|json| json.as_str().len())
            .sum()
    }
}

/// Holds a topic's row until the commit. A topic that has no row yet gets an empty one.
pub(super) async fn lock(
    transaction: &mut Transaction,
    feed: &str,
    topic: &str,
) -> Result<(), Error> {
    let lock = sql(
        "INSERT INTO amorphos_topics (feed, topic, head, tag, removed) VALUES ($1, $2, 0, '', 0) \
        ON CONFLICT (feed, topic) DO UPDATE SET head = amorphos_topics.head",
    );
    transaction.execute(lock.bind(feed).bind(topic)).await?;
    Ok(())
}

/// Adds the events under one new tag, and gives the topic as it then is.
pub(super) async fn append(
    transaction: &mut Transaction,
    feed: &str,
    events: &NewEvents,
    now: i64,
) -> Result<Log, Error> {
    let (tag, count) = (ids::hex(&ids::random::<8>()), events.payloads.len() as i64);
    let count_up = sql(
        "INSERT INTO amorphos_topics (feed, topic, head, tag, removed, oldest_at) \
        VALUES ($1, $2, $3, $4, 0, $5) ON CONFLICT (feed, topic) DO UPDATE SET \
        head = amorphos_topics.head + excluded.head, tag = excluded.tag, \
        oldest_at = COALESCE(amorphos_topics.oldest_at, excluded.oldest_at) \
        RETURNING id, head, removed",
    );
    let count_up = count_up.bind(feed).bind(&events.topic).bind(count);
    let log = Log::read(&transaction.fetch_one(count_up.bind(&tag).bind(now)).await?)?;
    let row = |(number, payload): (i64, &Option<Payload>)| -> Vec<Value> {
        let json = payload.as_ref().map(|json| json.as_str().to_owned());
        vec![
            log.id.into(),
            number.into(),
            (&tag).into(),
            now.into(),
            (json.as_ref().map_or(0, String::len) as i64).into(),
            events.trace.clone().into(),
            json.into(),
        ]
    };
    let rows = (log.head - count + 1..).zip(&events.payloads).map(row);
    #[rustfmt::skip]
    let columns = ["topic_id", "number", "tag", "stored_at", "bytes", "trace", "payload"];
    transaction
        .insert("amorphos_events", &columns, rows.collect())
        .await?;
    Ok(log)
}
