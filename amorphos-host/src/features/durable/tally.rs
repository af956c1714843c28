//! Counts the bytes that the database holds for each peer.
//!
//! A week of answers is too many to read each time, so the older ones are summed by the hour in a
//! tally. It is made afterwards, from the answers themselves. So storing an answer writes nothing
//! more, and those that a crashed replica or an earlier release stored are counted too.

use std::collections::HashMap;

use amorphos_core::{HostName, Request};
use amorphos_store::{Error, Schema, Store, sql};

use crate::base::clock;
use crate::rpc::Engine;
use crate::storage::Storage;

pub(super) const SCHEMA: Schema = Schema::new("amorphos-tally", &[include_str!("tally.sql")]);

/// Seconds within which an answer is committed after it gets its time, at any replica.
const COMMIT_TIME: i64 = 30;

#[derive(Default)]
pub(super) struct Count {
    pub(super) by_peer: HashMap<HostName, i64>,
    pub(super) total: i64,
}

impl Count {
    pub(super) fn add(&mut self, peer: &HostName, bytes: i64) {
        *self.by_peer.entry(peer.clone()).or_default() += bytes;
        self.total += bytes;
    }
}

/// About what a row takes on disk. Its sender and id count twice, for the index.
pub(super) fn row_bytes(request: &Request, text: &str) -> i64 {
    (64 + 2 * (request.sender().host().as_str().len() + request.id().len()) + text.len()) as i64
}

/// The same in SQL, for the text in the column that is named.
macro_rules! row_bytes {
    ($text:literal) => {
        concat!(
            "64 + 2 * octet_length(sender || id) + octet_length(",
            $text,
            ")"
        )
    };
}

/// Adds the answers that are old enough to the tally, some thousands to a commit.
pub(super) async fn catch_up(store: &Store, storage: &Storage) -> Result<(), Error> {
    // After a crash, time goes on from when it was last saved, which is up to one poll earlier.
    let poll = clock::as_millis(storage.poll_interval()) / 1000;
    let settled = storage.now().running_seconds() - poll - COMMIT_TIME;
    loop {
        let span = sql(
            "SELECT up_to, COALESCE((SELECT stored_at + 1 FROM amorphos_answers \
            WHERE stored_at >= up_to AND stored_at < $1 ORDER BY stored_at LIMIT 1 OFFSET 20000), $1) FROM amorphos_tallied",
        );
        let span = store.fetch_one(span.bind(settled)).await?;
        let (from, to): (i64, i64) = (span.get(0)?, span.get(1)?);
        // `|| ''` keeps PostgreSQL from walking the whole table in order of sender.
        let sums = sql(concat!(
            "SELECT stored_at / 3600, sender || '', MAX(stored_at), SUM(",
            row_bytes!("payload"),
            ") FROM amorphos_answers WHERE stored_at >= $1 AND stored_at < $2 GROUP BY 1, 2"
        ));
        let sums = store.fetch_all(sums.bind(from).bind(to)).await?;
        if sums.is_empty() {
            return Ok(());
        }
        let mut transaction = store.begin().await?;
        let advance = sql("UPDATE amorphos_tallied SET up_to = $2 WHERE up_to = $1");
        if transaction.execute(advance.bind(from).bind(to)).await? == 0 {
            // Another replica has just added these.
            continue;
        }
        for sum in sums {
            let add = sql(
                "INSERT INTO amorphos_tally VALUES ($1, $2, $3, $4) ON CONFLICT (stored_hour, sender) \
                DO UPDATE SET newest = excluded.newest, bytes = amorphos_tally.bytes + excluded.bytes",
            );
            let add = add.bind(sum.get::<i64>(0)?).bind(sum.get::<String>(1)?);
            let add = add.bind(sum.get::<i64>(2)?).bind(sum.get::<i64>(3)?);
            transaction.execute(add).await?;
        }
        let prune = sql("DELETE FROM amorphos_tally WHERE stored_hour < $1 / 3600");
        transaction
            .execute(prune.bind(storage.retention_cutoff()))
            .await?;
        transaction.commit().await?;
    }
}

/// Sums the tally, the answers that are not in it yet, and the trace notes. Notes are deleted by
/// their number and not their age, so only a week's are counted. The total is of all peers, but only
/// the largest are named, as many as the limit `peers`.
pub(super) async fn count(
    store: &Store,
    storage: &Storage,
    engine: &Engine,
) -> Result<Count, Error> {
    let query = sql(concat!(
        "SELECT sender, CAST(SUM(bytes) AS BIGINT), CAST(SUM(SUM(bytes)) OVER () AS BIGINT) FROM (\
        SELECT sender, bytes FROM amorphos_tally WHERE newest >= $1 UNION ALL SELECT sender || '', ",
        row_bytes!("payload"),
        " FROM amorphos_answers WHERE stored_at >= (SELECT up_to FROM amorphos_tallied) AND stored_at < $2 \
        UNION ALL SELECT sender, ",
        row_bytes!("address"),
        " FROM amorphos_arrivals WHERE answered_at >= $3\
        ) AS kept WHERE sender <> $4 GROUP BY sender ORDER BY 2 DESC LIMIT $5"
    ));
    let query = query
        .bind(storage.retention_cutoff())
        // An answer can be ahead of our time: by another replica's clock, or from before a crash.
        .bind(storage.now().running_seconds() + 3600)
        .bind(clock::millis() - clock::as_millis(clock::RETENTION))
        .bind(engine.name.as_str())
        .bind(i64::try_from(engine.limits.peers).unwrap_or(i64::MAX));
    let mut count = Count::default();
    for row in store.fetch_all(query).await? {
        count.total = row.get(2)?;
        if let Ok(peer) = row.get::<String>(0)?.parse() {
            count.by_peer.insert(peer, row.get(1)?);
        }
    }
    Ok(count)
}
