//! Beginning and ending a follow. Following again never moves a position.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use amorphos_store::{Transaction, sql};

use super::position::Position;
use super::remote::Wanted;
use super::table::{self, SourceKey};
use super::{Followers, Reader, bookmark, handlers};
use crate::base::{Error, ErrorKind, opaque_debug};
use crate::features::feeds::FeedAddress;
use crate::features::feeds::wire::check_topic;
use crate::rpc::refuse_inside_transaction;

const NAME_BYTES: usize = 256;
const NOTE_BYTES: usize = 8192;
/// How long a follow from now waits to learn where that is, before it leaves that for later.
const PATIENCE: Duration = Duration::from_secs(2);

/// A follow that is stored when this is awaited, which gives its id. From then on the
/// [handler](crate::Protocol::on_event) gets each event, across restarts, until
/// [`unfollow`](Self::unfollow).
///
/// If it is stored already it keeps its place, and takes up the other options.
#[must_use = "a topic is followed only when this is awaited"]
pub struct Following {
    followers: Arc<Followers>,
    feed: Result<FeedAddress, Error>,
    topic: String,
    name: String,
    note: String,
    position: Position,
    /// A cursor, which takes the place of `position`.
    after: Option<String>,
    skips_expired: bool,
}

opaque_debug!(Following);

impl Following {
    pub(crate) fn new(followers: Arc<Followers>, feed: Result<FeedAddress, Error>) -> Self {
        let (topic, name, note, position) = Default::default();
        Self {
            followers,
            feed,
            topic,
            name,
            note,
            position,
            after: None,
            skips_expired: false,
        }
    }

    /// The topic, of up to 256 bytes. The default is the empty one.
    pub fn topic(mut self, topic: impl Into<String>) -> Self {
        self.topic = topic.into();
        self
    }

    /// Begins with the oldest event that the publisher has, and not with the next that it publishes.
    pub fn from_start(mut self) -> Self {
        self.position = Position::at_start();
        self
    }

    /// Begins just after the place that [`Reader::cursor`] gave, on any host, and not from now or
    /// from the start. A restore or an expiry since then is told as a stored follow would tell it.
    /// A cursor that is damaged, or is of another feed or topic, fails as [`ErrorKind::Invalid`].
    pub fn after(mut self, cursor: impl Into<String>) -> Self {
        self.after = Some(cursor.into());
        self
    }

    /// Goes on when retention has removed events that it has not had, where it would otherwise stop.
    pub fn skip_expired(mut self) -> Self {
        self.skips_expired = true;
        self
    }

    /// Tells this follow from others of the same topic, each with its own place. Up to 256 bytes.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// Text of up to 8 KiB that is stored with the follow, and given with each event.
    pub fn note(mut self, note: impl Into<String>) -> Self {
        self.note = note.into();
        self
    }

    fn key(&self) -> Result<SourceKey, Error> {
        check_topic(&self.topic).map_err(Error::unsendable)?;
        if self.name.len() > NAME_BYTES || self.note.len() > NOTE_BYTES {
            let message = format!(
                "a follow's name has {NAME_BYTES} bytes at most, and its note {NOTE_BYTES}"
            );
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        Ok(SourceKey {
            feed: self.feed.clone()?,
            name: self.name.clone(),
        })
    }

    fn start(&self, feed: &FeedAddress) -> Result<Position, Error> {
        match &self.after {
            Some(cursor) => bookmark::read(cursor, feed, &self.topic),
            None => Ok(self.position.clone()),
        }
    }

    fn handled_key(&self) -> Result<SourceKey, Error> {
        let (key, parts) = (self.key()?, &self.followers.parts);
        let limits = &parts.remote.engine.limits.packet;
        let (protocol, feed) = (key.feed.protocol(), key.feed.feed());
        if protocol.len().max(feed.len()) > limits.name_bytes {
            let message = format!(
                "a name is over the limit name-bytes of {}",
                limits.name_bytes
            );
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        if handlers::find(&parts.handlers, &key.feed).is_none() {
            let message = format!(
                "nothing here handles the events of {protocol}/{feed}; add `Protocol::on_event`"
            );
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        Ok(key)
    }

    /// The id of the stored follow of this topic and name, if there is one.
    pub async fn stored_id(&self) -> Result<Option<u64>, Error> {
        let key = self.key()?;
        let Some(store) = self.followers.existing().await? else {
            return Ok(None);
        };
        let query = key.bound_to(sql(
            "SELECT id FROM amorphos_follows WHERE host = $1 AND feed = $2 AND name = $3 AND topic = $4 \
            AND state <> 'removed'",
        ));
        let row = store.fetch_optional(query.bind(&self.topic)).await?;
        Ok(row
            .map(|row| row.get(0))
            .transpose()?
            .map(i64::cast_unsigned))
    }

    /// Stores nothing and needs no handler: the events come from what this gives. It fails at once
    /// if the topic cannot be read.
    pub async fn reader(self) -> Result<Reader, Error> {
        let (feed, remote) = (self.key()?.feed, &self.followers.parts.remote);
        let position = self.start(&feed)?;
        Reader::open(remote, (feed, self.topic), position, self.skips_expired).await
    }

    /// Ends the stored follow of this topic and name, and says whether there was one. Its place is
    /// forgotten. In the handler of one of its events, it ends when that commits.
    pub async fn unfollow(self) -> Result<bool, Error> {
        match self.stored_id().await? {
            Some(id) => self.followers.remove(id).await,
            None => Ok(false),
        }
    }

    /// Adds the follow to a transaction on the host's [store](crate::Host::store). It begins if that
    /// commits, and never otherwise.
    pub async fn within(self, transaction: &mut Transaction) -> Result<u64, Error> {
        if !self.followers.is_set_up() {
            self.handled_key()?;
            let message = "the tables of feeds are not there yet; await this follow by itself";
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        let now = self.followers.parts.storage.now().steady;
        self.store(transaction, now).await
    }

    async fn store(self, transaction: &mut Transaction, now: i64) -> Result<u64, Error> {
        let key = self.handled_key()?;
        let position = self.start(&key.feed)?;
        let count = self.followers.parts.changes.count(transaction).await?;
        let row = |text| key.bound_to(sql(text)).bind(&self.topic);
        let forget = row(
            "DELETE FROM amorphos_follows WHERE host = $1 AND feed = $2 AND name = $3 AND topic = $4 \
            AND state = 'removed'",
        );
        transaction.execute(forget).await?;
        let insert = row(
            "INSERT INTO amorphos_follows (host, feed, name, topic, place, number, note, skips_expired, \
            created_at, changed, state, head, version) \
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, 'following', 0, 0) \
            ON CONFLICT (host, feed, name, topic) DO UPDATE SET note = excluded.note, \
            skips_expired = excluded.skips_expired, changed = excluded.changed RETURNING id",
        );
        let insert = table::bind_position(insert, &position)
            .bind(&self.note)
            .bind(self.skips_expired);
        let row = transaction.fetch_one(insert.bind(now).bind(count)).await?;
        Ok(row.get::<i64>(0)?.cast_unsigned())
    }
}

impl IntoFuture for Following {
    type Output = Result<u64, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(mut self) -> Self::IntoFuture {
        Box::pin(async move {
            let (key, parts) = (self.handled_key()?, self.followers.parts.clone());
            refuse_inside_transaction("follow apart from its answer", "use `Following::within`")?;
            let store = parts.storage.store().await?;
            self.followers.set_up(store).await?;
            let now = parts.storage.now().steady;
            let is_from_now = self.start(&key.feed)?.newest().is_none();
            if is_from_now && self.stored_id().await?.is_none() {
                let wanted = Wanted {
                    feed: &key.feed,
                    topic: &self.topic,
                    limit: 0,
                    ago: Duration::ZERO,
                };
                _ = tokio::time::timeout(PATIENCE, parts.remote.read(wanted, &mut self.position))
                    .await;
            }
            let mut transaction = store.begin().await?;
            let id = self.store(&mut transaction, now).await?;
            transaction.commit().await?;
            Ok(id)
        })
    }
}
