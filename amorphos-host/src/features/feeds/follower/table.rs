//! The rows of stored follows. A position is written only over the version that was read, so no
//! event's writes commit twice, whatever two replicas or an operator do at once.

use amorphos_store::{Error, Query, Store, Transaction, sql};

use super::position::Position;
use crate::features::feeds::FeedAddress;
use crate::features::feeds::wire::LAST_NUMBER;

pub(super) const FOLLOWING: &str = "following";
pub(super) const RETRYING: &str = "retrying";
pub(super) const STOPPED: &str = "stopped";
/// Until the replica that runs the follows has seen it.
pub(super) const REMOVED: &str = "removed";

/// The follows of one feed that have one name. They share watches.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct SourceKey {
    pub(super) feed: FeedAddress,
    pub(super) name: String,
}

impl SourceKey {
    /// Binds `host`, `feed` and `name`.
    pub(super) fn bound_to(&self, query: Query) -> Query {
        let query = query.bind(self.feed.host().as_str());
        query.bind(self.feed.path()).bind(&self.name)
    }
}

pub(super) fn address(host: &str, path: &str) -> Result<FeedAddress, Error> {
    let address = format!("{host}/{path}").parse();
    address.map_err(|error| Error::Other(format!("a stored follow is damaged: {error}")))
}

pub(super) fn read_position(json: &str) -> Result<Position, Error> {
    serde_json::from_str(json)
        .map_err(|error| Error::Other(format!("a follow's stored place is damaged: {error}")))
}

/// Binds `place` and `number`.
pub(super) fn bind_position(query: Query, position: &Position) -> Query {
    let json = serde_json::to_string(position).unwrap_or_default();
    let number = position.newest().map(|at| at.number.cast_signed());
    query.bind(json).bind(number)
}

/// Counts a change by the application. Its lock puts the commits of changes in the order of their counts.
pub(super) async fn count_change(transaction: &mut Transaction) -> Result<i64, Error> {
    let count = sql(
        "INSERT INTO amorphos_following VALUES (1, 1) ON CONFLICT (only_row) \
        DO UPDATE SET changes = amorphos_following.changes + 1 RETURNING changes",
    );
    transaction.fetch_one(count).await?.get(0)
}

/// What a turn reads and writes of a follow.
#[derive(Clone, PartialEq)]
pub(super) struct Stored {
    pub(super) id: i64,
    version: i64,
    pub(super) state: String,
    pub(super) position: Position,
    pub(super) head: u64,
    pub(super) problem: Option<String>,
    pub(super) note: String,
    pub(super) skips_expired: bool,
    pub(super) created_at: i64,
}

impl Stored {
    pub(super) fn query(id: i64) -> Query {
        sql(
            "SELECT id, version, state, place, head, problem, note, skips_expired, created_at \
            FROM amorphos_follows WHERE id = $1 AND state <> 'removed'",
        )
        .bind(id)
    }

    pub(super) fn read(row: amorphos_store::Row) -> Result<Self, Error> {
        Ok(Self {
            id: row.get(0)?,
            version: row.get(1)?,
            state: row.get(2)?,
            position: read_position(&row.get::<String>(3)?)?,
            head: row.get::<i64>(4)?.cast_unsigned(),
            problem: row.get(5)?,
            note: row.get(6)?,
            skips_expired: row.get(7)?,
            created_at: row.get(8)?,
        })
    }

    pub(super) fn set_state(&mut self, state: &str, problem: Option<String>) {
        (self.state, self.problem) = (state.to_owned(), problem);
    }

    /// Writes this, unless the row has changed since it was read. Says whether it did.
    pub(super) async fn write(&mut self, transaction: &mut Transaction) -> Result<bool, Error> {
        let update = sql(
            "UPDATE amorphos_follows SET place = $1, number = $2, state = $3, head = $4, problem = $5, \
            version = version + 1 WHERE id = $6 AND version = $7",
        );
        let update = bind_position(update, &self.position)
            .bind(&self.state)
            .bind(self.head.min(LAST_NUMBER).cast_signed())
            .bind(self.problem.clone());
        let changed = transaction.execute(update.bind(self.id).bind(self.version));
        let is_written = changed.await? > 0;
        self.version += i64::from(is_written);
        Ok(is_written)
    }
}

/// Notes how far the publisher has got, for the lag of topics that are not being read.
pub(super) async fn save_heads(store: &Store, mut heads: Vec<(i64, u64)>) -> Result<(), Error> {
    heads.sort_unstable();
    for heads in heads.chunks(100) {
        let mut transaction = store.begin().await?;
        for (id, head) in heads {
            let update = sql("UPDATE amorphos_follows SET head = $2 WHERE id = $1 AND head <> $2");
            let update = update.bind(*id).bind(head.cast_signed());
            transaction.execute(update).await?;
        }
        transaction.commit().await?;
    }
    Ok(())
}

pub(super) async fn save_feed_problem(
    store: &Store,
    key: &SourceKey,
    problem: Option<String>,
) -> Result<(), Error> {
    let update = sql(
        "UPDATE amorphos_follows SET feed_problem = $4 WHERE host = $1 AND feed = $2 AND name = $3 \
        AND COALESCE(feed_problem, '') <> COALESCE($4, '')",
    );
    let update = key.bound_to(update).bind(problem);
    store.execute(update).await.map(drop)
}
