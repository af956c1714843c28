//! Removes the events that a feed no longer keeps, in steps that never hold the write lock for long.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use amorphos_store::{Error, Store, sql};
use tokio::time::timeout;

use super::feed::{Declared, PARTS, ROW_BYTES};
use super::log::{Log, REMOVED_AT_ONCE};
use crate::base::clock;
use crate::storage::Storage;

const SOONEST: Duration = Duration::from_secs(1);
const LATEST: Duration = Duration::from_secs(600);
const MEASURED_AT_ONCE: i64 = 10_000;

pub(super) async fn run(feed: Arc<Declared>, storage: Arc<Storage>) {
    // What is yet to be done. Publishing keeps a topic to its count, so that needs only a first pass,
    // for a count that was lowered.
    let (Some(store), mut due) = (storage.opened(), feed.keep()) else {
        return;
    };
    while due.count.is_some() || due.age.is_some() || feed.keep().bytes.is_some() {
        let pass = async {
            if let Some(count) = due.count {
                by_count(store, &feed.path, count).await?;
                due.count = None;
            }
            if let Some(limit) = due.bytes {
                by_size(store, &feed.path, limit - limit / PARTS).await?;
                due.bytes = None;
            }
            match due.age.map(clock::as_millis) {
                Some(age) => by_age(store, &feed.path, storage.now().steady - age).await,
                None => Ok(()),
            }
        };
        if let Err(error) = pass.await {
            tracing::warn!(feed = feed.path, %error, "cannot remove old events");
        }
        let pause = due.age.map_or(LATEST, |age| age / 10);
        let grown = feed.has_grown.notified();
        if timeout(pause.clamp(SOONEST, LATEST), grown).await.is_ok() {
            due.bytes = feed.keep().bytes;
        }
    }
}

async fn by_count(store: &Store, feed: &str, count: i64) -> Result<(), Error> {
    let over = "SELECT id FROM amorphos_topics WHERE feed = $1 AND head - removed > $2 LIMIT 1000";
    let last = "SELECT number FROM amorphos_events WHERE topic_id = $1 AND number > $2 AND number <= $3 \
        AND number <= (SELECT head FROM amorphos_topics WHERE id = $1) - $4 ORDER BY number DESC LIMIT 1";
    remove(store, feed, count, over, last).await
}

async fn by_age(store: &Store, feed: &str, before: i64) -> Result<(), Error> {
    let over = "SELECT id FROM amorphos_topics WHERE feed = $1 AND oldest_at < $2 \
        ORDER BY oldest_at LIMIT 1000";
    let last = "SELECT number FROM amorphos_events WHERE topic_id = $1 AND number > $2 AND number <= $3 \
        AND stored_at < $4 ORDER BY number DESC LIMIT 1";
    remove(store, feed, before, over, last).await
}

/// Events that follow each other in one topic, and go or stay together. Blocks sort by age.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Block {
    /// The time and number of its last event.
    stored_at: i64,
    last: i64,
    topic: i64,
    bytes: u64,
}

/// Removes the feed's oldest events, whatever their topics, until the rest fit in `room`.
async fn by_size(store: &Store, feed: &str, room: u64) -> Result<(), Error> {
    let mut blocks = measure(store, feed, room / 1024).await?;
    blocks.sort_unstable();
    let mut size = blocks.pop().map_or(0, |newest| newest.bytes);
    let mut last_to_go = BTreeMap::new();
    for block in blocks.iter().rev() {
        size += block.bytes;
        if size > room {
            last_to_go.entry(block.topic).or_insert(block.last);
        }
    }
    let last = "SELECT number FROM amorphos_events WHERE topic_id = $1 AND number > $2 AND number <= $3 \
        AND number <= $4 ORDER BY number DESC LIMIT 1";
    for (topic, bound) in last_to_go {
        while remove_some(store, topic, bound, last).await? {}
    }
    Ok(())
}

/// The feed's events, in blocks of up to `block_bytes` so that they take little memory.
async fn measure(store: &Store, feed: &str, block_bytes: u64) -> Result<Vec<Block>, Error> {
    let topics =
        "SELECT id, head, removed FROM amorphos_topics WHERE feed = $1 AND oldest_at IS NOT NULL";
    let events = "SELECT stored_at, number, bytes FROM amorphos_events \
        WHERE topic_id = $1 AND number > $2 AND number <= $3 AND bytes >= 0 ORDER BY number";
    let mut blocks: Vec<Block> = Vec::new();
    for topic in store.fetch_all(sql(topics).bind(feed)).await? {
        let Log { id, head, removed } = Log::read(&topic)?;
        for after in (removed..head).step_by(MEASURED_AT_ONCE as usize) {
            let some = sql(events).bind(id).bind(after);
            for event in store.fetch_all(some.bind(after + MEASURED_AT_ONCE)).await? {
                let bytes = event.get::<i64>(2)?.cast_unsigned() + ROW_BYTES;
                let open = blocks.pop_if(|b| b.topic == id && b.bytes + bytes <= block_bytes);
                blocks.push(Block {
                    stored_at: event.get(0)?,
                    last: event.get(1)?,
                    topic: id,
                    bytes: bytes + open.map_or(0, |block| block.bytes),
                });
            }
        }
    }
    Ok(blocks)
}

/// Removes events until the query `over` finds no topic that is past `bound`.
async fn remove(
    store: &Store,
    feed: &str,
    bound: i64,
    over: &'static str,
    last: &'static str,
) -> Result<(), Error> {
    let mut has_removed = true;
    while std::mem::take(&mut has_removed) {
        for topic in store.fetch_all(sql(over).bind(feed).bind(bound)).await? {
            has_removed |= remove_some(store, topic.get(0)?, bound, last).await?;
        }
    }
    Ok(())
}

/// Removes a topic's oldest events in one commit, and says whether there were any. The query `last`
/// finds the last to go, given the topic, the range of numbers to look in, and `bound`.
async fn remove_some(
    store: &Store,
    topic: i64,
    bound: i64,
    last: &'static str,
) -> Result<bool, Error> {
    let mut transaction = store.begin().await?;
    let lock = sql("SELECT id, head, removed FROM amorphos_topics WHERE id = $1 FOR UPDATE");
    let log = Log::read(&transaction.fetch_one(lock.bind(topic)).await?)?;
    let most = log.removed + REMOVED_AT_ONCE;
    let last = sql(last).bind(log.id).bind(log.removed).bind(most);
    let Some(last) = transaction.fetch_optional(last.bind(bound)).await? else {
        return Ok(false);
    };
    log.remove(last.get(0)?, &mut transaction).await?;
    transaction.commit().await?;
    Ok(true)
}
