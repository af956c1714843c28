//! The stored follows as an operator sees them. Every replica gives the same.

use amorphos_store::{Query, Row, sql};

use super::Followers;
use super::position::Position;
use super::table::{self, FOLLOWING, STOPPED};
use crate::base::Error;
use crate::features::feeds::FeedAddress;

/// How a follow is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FollowState {
    /// Nothing is wrong.
    Following,
    /// The publisher or the handler fails, and is tried again.
    Retrying,
    /// It waits for a [retry](super::super::Feeds::retry) or a [skip](super::super::Feeds::skip).
    Stopped,
}

impl FollowState {
    /// `following`, `retrying` or `stopped`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Following => FOLLOWING,
            Self::Retrying => table::RETRYING,
            Self::Stopped => STOPPED,
        }
    }
}

/// One stored follow.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Follow {
    /// Names it, and is never used again.
    pub id: u64,
    /// The feed.
    pub feed: FeedAddress,
    /// The topic.
    pub topic: String,
    /// Tells it from other follows of the topic.
    pub name: String,
    /// What was stored with it.
    pub note: String,
    /// Whether it goes on past expired events.
    pub skips_expired: bool,
    /// How it is doing.
    pub state: FollowState,
    /// The last event that it is past. `None` for a follow begun without `from_start`, until the
    /// publisher has answered.
    pub number: Option<u64>,
    /// How many more events the publisher had when it last said.
    pub lag: u64,
    /// Why it is not following.
    pub problem: Option<String>,
    /// Whether a failing event or expired ones are in its way.
    pub can_skip: bool,
    /// The number of that event, or of the last of those that have expired.
    pub stuck_at: Option<u64>,
}

/// The follows of one feed, added up.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FollowedFeed {
    /// The feed.
    pub feed: FeedAddress,
    /// How many follows it has.
    pub follows: u64,
    /// How many of them are retrying.
    pub retrying: u64,
    /// How many of them are stopped.
    pub stopped: u64,
    /// The sum of their lags.
    pub lag: u64,
}

fn follow(row: &Row) -> Result<Follow, amorphos_store::Error> {
    let (state, problem): (String, Option<String>) = (row.get(7)?, row.get(10)?);
    let feed_problem = row.get::<Option<String>>(11)?.filter(|_| state != STOPPED);
    let number = row.get::<Option<i64>>(8)?.map(i64::cast_unsigned);
    let head = row.get::<i64>(9)?.cast_unsigned();
    let position = table::read_position(&row.get::<String>(12)?);
    let stuck_at = position.ok().as_ref().and_then(Position::stuck_at);
    Ok(Follow {
        id: row.get::<i64>(0)?.cast_unsigned(),
        feed: table::address(&row.get::<String>(1)?, &row.get::<String>(2)?)?,
        topic: row.get(3)?,
        name: row.get(4)?,
        note: row.get(5)?,
        skips_expired: row.get(6)?,
        state: match state.as_str() {
            STOPPED => FollowState::Stopped,
            FOLLOWING if feed_problem.is_none() => FollowState::Following,
            _ => FollowState::Retrying,
        },
        number,
        lag: number.map_or(0, |number| head.saturating_sub(number)),
        problem: feed_problem.or(problem),
        can_skip: stuck_at.is_some(),
        stuck_at,
    })
}

impl Followers {
    async fn rows(&self, query: Query) -> Result<Vec<Row>, Error> {
        match self.existing().await? {
            Some(store) => Ok(store.fetch_all(query).await?),
            None => Ok(Vec::new()),
        }
    }

    pub(in crate::features::feeds) async fn list(
        &self,
        state: Option<FollowState>,
        after: u64,
        limit: usize,
    ) -> Result<Vec<Follow>, Error> {
        let query = sql(
            "SELECT id, host, feed, topic, name, note, skips_expired, state, number, head, problem, \
            feed_problem, place FROM amorphos_follows WHERE id > $1 AND state <> 'removed' AND ($2 = '' OR \
            $2 = CASE WHEN state = 'following' AND feed_problem IS NOT NULL THEN 'retrying' ELSE state END) \
            ORDER BY id LIMIT $3",
        );
        let query = query
            .bind(i64::try_from(after).unwrap_or(i64::MAX))
            .bind(state.map_or("", FollowState::as_str))
            .bind(i64::try_from(limit).unwrap_or(i64::MAX));
        Ok((self.rows(query).await?.iter().map(follow)).collect::<Result<_, _>>()?)
    }

    pub(in crate::features::feeds) async fn by_feed(&self) -> Result<Vec<FollowedFeed>, Error> {
        // A publisher may claim any head, so each lag is bounded before it is added.
        let query = sql("SELECT host, feed, COUNT(*), \
            COUNT(CASE WHEN state = 'retrying' OR (state = 'following' AND feed_problem IS NOT NULL) THEN 1 END), \
            COUNT(CASE WHEN state = 'stopped' THEN 1 END), \
            CAST(SUM(CASE WHEN head - number > 1000000000000 THEN 1000000000000 \
                WHEN head > number THEN head - number ELSE 0 END) AS BIGINT) \
            FROM amorphos_follows WHERE state <> 'removed' GROUP BY host, feed ORDER BY host, feed");
        let feed = |row: &Row| {
            let count = |column| row.get(column).map(i64::cast_unsigned);
            Ok(FollowedFeed {
                feed: table::address(&row.get::<String>(0)?, &row.get::<String>(1)?)?,
                follows: count(2)?,
                retrying: count(3)?,
                stopped: count(4)?,
                lag: count(5)?,
            })
        };
        self.rows(query).await?.iter().map(feed).collect()
    }
}
