//! What an application or an operator does with feeds.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amorphos_core::{Failure, Payload};
use async_trait::async_trait;
use serde::Serialize;

use super::{
    Erasure, Follow, FollowState, FollowedFeed, Followers, Following, Publisher, Publishing,
};
use crate::base::{Error, StartError, opaque_debug};
use crate::features::durable::Work;
use crate::rpc::{Context, Host, Lifecycle, refuse_inside_transaction};
use crate::storage;

/// A host's feeds and stored follows, from [`Host::feeds`](crate::Host::feeds). Cloning is cheap.
#[derive(Clone)]
pub struct Feeds {
    pub(super) publisher: Arc<Publisher>,
    pub(super) followers: Arc<Followers>,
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

impl Host {
    /// Adds an event to a topic of one of this host's [feeds](crate::feeds). Awaiting this ends once
    /// the event is on disk, and gives its number.
    ///
    /// `feed` is `protocol/name`, or the name alone if no other feed has it. A topic is any text of up
    /// to 256 bytes. In a handler that has begun its transaction this fails: use
    /// [`Context::publish`](crate::Context::publish).
    pub fn publish<T: Serialize + ?Sized>(
        &self,
        feed: &str,
        topic: &str,
        payload: &T,
    ) -> Publishing {
        self.feeds().publish_all(feed, topic, [payload])
    }

    /// Follows a topic of the feed at `host/protocol/feed`, which may be one of this host's own.
    ///
    /// ```no_run
    /// # async fn example(host: amorphos_host::Host) -> Result<(), amorphos_host::Error> {
    /// // For the handler given to `Protocol::on_event`, until it is unfollowed.
    /// host.follow("b.example/blog/posts").topic("ada").from_start().await?;
    ///
    /// // Or for as long as the reader lives.
    /// let mut reader = host.follow("b.example/blog/posts").topic("ada").reader().await?;
    /// let next = reader.next::<serde_json::Value>().await?;
    /// # Ok(()) }
    /// ```
    pub fn follow(&self, feed: impl fmt::Display) -> Following {
        Following::new(self.feeds().followers.clone(), feed.to_string().parse())
    }

    /// Its feeds and stored follows: erasing, listing, retrying and skipping.
    pub fn feeds(&self) -> &Feeds {
        self.part()
    }
}

impl<S> Context<S> {
    /// Like [`Host::publish`], in the handler's [`transaction`](Self::transaction), which this begins:
    /// the event is published if the handler succeeds, and not otherwise. A bare name is looked for in
    /// the handler's own protocol first.
    pub fn publish<'a, T: Serialize + ?Sized>(
        &'a self,
        feed: &str,
        topic: &str,
        payload: &T,
    ) -> impl Future<Output = Result<u64, Failure>> + Send + use<'a, S, T> {
        let publisher = &self.host().feeds().publisher;
        let publishing = publisher.publishing(self.feed(feed), topic, [Payload::new(payload)]);
        let invocation = &*self.invocation;
        async move {
            Ok(publishing
                .within(&mut *Work::transaction(invocation).await?)
                .await?)
        }
    }

    /// Like [`Feeds::erase`](crate::feeds::Feeds::erase), in the handler's
    /// [`transaction`](Self::transaction), which this begins.
    pub async fn erase(&self, feed: &str, topic: &str, number: u64) -> Result<bool, Failure> {
        let (publisher, feed) = (&self.host().feeds().publisher, self.feed(feed)?);
        let mut transaction = self.transaction().await?;
        Ok(publisher
            .erase(&mut transaction, feed, topic, number)
            .await?)
    }

    /// Like [`Feeds::erase_and_tell`](crate::feeds::Feeds::erase_and_tell), in the handler's
    /// [`transaction`](Self::transaction), which this begins.
    pub async fn erase_and_tell(
        &self,
        feed: &str,
        topic: &str,
        number: u64,
    ) -> Result<Erasure, Failure> {
        let (publisher, feed) = (&self.host().feeds().publisher, self.feed(feed)?);
        let mut transaction = self.transaction().await?;
        let erasing = publisher.erase_and_tell(&mut transaction, feed, topic, number);
        Ok(erasing.await?)
    }

    fn feed(&self, name: &str) -> Result<usize, Error> {
        let protocol = self.request().to().protocol();
        self.host().feeds().publisher.resolve(Some(protocol), name)
    }
}

#[async_trait]
impl Lifecycle for Feeds {
    async fn start(&self, host: &Host) -> Result<(), StartError> {
        self.publisher.start();
        Ok(self.followers.start(host).await?)
    }

    fn is_busy(&self, _: Duration) -> bool {
        self.followers.is_busy()
    }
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

    /// Stores what several calls of [`Host::publish`](crate::Host::publish) give, in one commit and
    /// in this order: all of them, or none. Each may have its own topic and
    /// [key](Publishing::idempotency_key), and gets its own number.
    pub async fn publish_each(
        &self,
        events: impl IntoIterator<Item = Publishing>,
    ) -> Result<Vec<u64>, Error> {
        self.publisher.commit(events.into_iter().collect()).await
    }

    /// Deletes the payload of an event, and says whether it had one. A follower that has yet to read
    /// it gets only its number. One that has read it is not told: for that, use
    /// [`erase_and_tell`](Self::erase_and_tell).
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

    /// Like [`erase`](Self::erase), and in the same commit adds an event whose
    /// [`erases`](crate::Event::erases) is `number`, so that followers delete their copies. It does so
    /// even if the payload is gone already, unless the topic has such an event.
    pub async fn erase_and_tell(
        &self,
        feed: &str,
        topic: &str,
        number: u64,
    ) -> Result<Erasure, Error> {
        let (publisher, feed) = (&self.publisher, self.publisher.resolve(None, feed)?);
        refuse_inside_transaction(
            "erase apart from its answer",
            "use `Context::erase_and_tell`",
        )?;
        let mut transaction = publisher.store().await?.begin().await?;
        let erasing = publisher.erase_and_tell(&mut transaction, feed, topic, number);
        let erasure = erasing.await?;
        storage::commit(transaction).await?;
        Ok(erasure)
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
        self.followers.skip(id, None).await
    }

    /// Like [`skip`](Self::skip), if the follow is still [stuck at](Follow::stuck_at) the event
    /// `number`. If it is not, this fails with the [code](Error::code) `changed`.
    pub async fn skip_event(&self, id: u64, number: u64) -> Result<bool, Error> {
        self.followers.skip(id, Some(number)).await
    }

    /// Ends a follow and forgets its place, and says whether there was one with this id.
    pub async fn unfollow(&self, id: u64) -> Result<bool, Error> {
        self.followers.remove(id).await
    }

    /// What this replica has done with feeds since it started.
    pub fn stats(&self) -> FeedStats {
        FeedStats {
            feeds: self.publisher.paths(),
            published: self.publisher.published.load(Relaxed),
            handled: self.followers.handled(),
            watches: self.publisher.watches(),
        }
    }
}
