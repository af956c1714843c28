//! Removes the events that a feed no longer keeps, in steps that never hold the write lock for long.

use std::sync::Arc;
use std::time::Duration;

use amorphos_store::{Error, Store, sql};

use super::Declared;
use super::log::{Log, REMOVED_AT_ONCE};
use crate::base::clock;
use crate::storage::Storage;

const SOONEST: Duration = Duration::from_secs(1);
const LATEST: Duration = Duration::from_secs(600);

/// Publishing keeps a topic to its count, so that needs one pass, for a count that was lowered.
pub(super) async fn run(feed: Arc<Declared>, storage: Arc<Storage>) {
    let (Some(store), mut keep) = (storage.opened(), feed.keep()) else {
        return;
    };
    while keep.count.is_some() || keep.age.is_some() {
        let pass = async {
            if let Some(count) = keep.count {
                by_count(store, &feed.path, count).await?;
                keep.count = None;
            }
            match keep.age.map(clock::as_millis) {
                Some(age) => by_age(store, &feed.path, storage.now().steady - age).await,
                None => Ok(()),
            }
        };
        if let Err(error) = pass.await {
            tracing::warn!(feed = feed.path, %error, "cannot remove old events");
        }
        let pause = keep.age.map_or(LATEST, |age| age / 10);
        tokio::time::sleep(pause.clamp(SOONEST, LATEST)).await;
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

/// `over` finds topics that are past `bound`, and `last` the last event of one that is to go.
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
            let mut transaction = store.begin().await?;
            let lock =
                sql("SELECT id, head, removed FROM amorphos_topics WHERE id = $1 FOR UPDATE");
            let log = Log::read(
                &transaction
                    .fetch_one(lock.bind(topic.get::<i64>(0)?))
                    .await?,
            )?;
            let most = log.removed + REMOVED_AT_ONCE;
            let last = sql(last).bind(log.id).bind(log.removed).bind(most);
            if let Some(last) = transaction.fetch_optional(last.bind(bound)).await? {
                log.remove(last.get(0)?, &mut transaction).await?;
                transaction.commit().await?;
                has_removed = true;
            }
        }
    }
    Ok(())
}
