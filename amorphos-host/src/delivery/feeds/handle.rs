//! What an application or an operator does with feeds, beyond publishing and following.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use amorphos_core::Payload;
use serde::Serialize;

use super::{Follow, FollowState, FollowedFeed, Followers, Publisher, Publishing};
use crate::base::{Error, opaque_debug};
use crate::delivery::handler::refuse_inside_transaction;

/// A host's feeds and stored follows, from [`Host::feeds`](crate::Host::feeds). Cloning is cheap.
#[derive(Clone)]
pub struct Feeds {
    pub(crate) publisher: Arc<Publisher>,
    pub(crate) followers: Arc<Followers>,
}

opaque_debug!(Feeds);

/// What this replica has done with feeds since it started.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FeedStats {
    /// The feeds that it declares, as `protocol/feed`.
    pub feeds: Vec<String>,
    /// Events published.
    pub published: u64,
    /// Events that its handlers took.
    pub handled: u64,
    /// Watches that followers hold on it now.
    pub watches: usize,
}

impl Feeds {
    /// Like [`Host::publish`](crate::Host::publish) for one event or more, in one commit and in this
    /// order: all of them, or none.
    pub fn publish_all<T: Serialize>(
        &self,
        feed: &str,
        topic: &str,
        payloads: impl IntoIterator<Item = T>,
    ) -> Publishing {
        let payloads = payloads.into_iter().map(|payload| Payload::new(&payload));
        (self.publisher).publishing(self.publisher.resolve(None, feed), topic, payloads)
    }

    /// Deletes the payload of an event, and says whether it had one. A follower that has yet to read
    /// it gets only its number. One that has read it is not told: publish an event that says so.
    pub async fn erase(&self, feed: &str, topic: &str, number: u64) -> Result<bool, Error> {
        let feed = self.publisher.resolve(None, feed)?;
        refuse_inside_transaction("erase apart from its answer", "use `Context::erase`")?;
        let mut transaction = self.publisher.store().await?.begin().await?;
        let erased = self
            .publisher
            .erase(&mut transaction, feed, topic, number)
            .await?;
        transaction.commit().await?;
        Ok(erased)
    }

    /// Up to `limit` stored follows with ids over `after`, by id: those in `state`, or all.
    pub async fn follows(
        &self,
        state: Option<FollowState>,
        after: u64,
        limit: usize,
    ) -> Result<Vec<Follow>, Error> {
        self.followers.list(state, after, limit).await
    }

    /// The feeds that have stored follows, by host.
    pub async fn followed(&self) -> Result<Vec<FollowedFeed>, Error> {
        self.followers.by_feed().await
    }

    /// Has a follow try again now, and says whether there is one with this id.
    pub async fn retry(&self, id: u64) -> Result<bool, Error> {
        self.followers.retry(id).await
    }

    /// Has a follow go on past the event that its handler fails on, or past those that have expired,
    /// and says whether there is one with this id. It fails if nothing is in the follow's way.
    pub async fn skip(&self, id: u64) -> Result<bool, Error> {
        self.followers.skip(id).await
    }

    /// Ends a follow and forgets its place, and says whether there was one with this id.
    pub async fn unfollow(&self, id: u64) -> Result<bool, Error> {
        self.followers.remove(id).await
    }

    /// What this replica has done with feeds since it started.
    pub fn stats(&self) -> FeedStats {
        FeedStats {
            feeds: self.publisher.paths().map(str::to_owned).collect(),
            published: self.publisher.published.load(Relaxed),
            handled: self.followers.handled(),
            watches: self.publisher.watches(),
        }
    }
}
