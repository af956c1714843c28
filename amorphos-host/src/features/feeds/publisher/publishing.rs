//! Publishing. No event is taken that a read could not carry, and none is hinted at before its commit.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use amorphos_core::{Failure, Payload};
use amorphos_store::Transaction;

use super::Publisher;
use super::keys::Key;
use super::log::{self, NewEvents, REMOVED_AT_ONCE};
use crate::base::{Error, ErrorKind, opaque_debug, telemetry};
use crate::features::feeds::wire::{EVENT_OVERHEAD, PAGE_DEPTH, PAGE_OVERHEAD, check_topic};
use crate::rpc::refuse_inside_transaction;
use crate::storage;

/// Events that are stored when this is awaited, which gives the number of the last.
#[must_use = "an event is published only when this is awaited"]
pub struct Publishing {
    publisher: Arc<Publisher>,
    /// With the feed's place among those declared.
    events: Result<(usize, NewEvents), Error>,
    idempotency_key: Option<String>,
}

opaque_debug!(Publishing);

impl Publisher {
    /// Finds `protocol/feed`, or a bare name: in `protocol` first, and else where it is the only one.
    pub(crate) fn resolve(&self, protocol: Option<&str>, name: &str) -> Result<usize, Error> {
        let is = |a: &str, b: &str| a.eq_ignore_ascii_case(b);
        let own = format!("{}/{name}", protocol.unwrap_or_default());
        let exact = (self.hints).places(|feed| is(&feed.path, name) || is(&feed.path, &own));
        let named = self.hints.places(|feed| is(feed.name(), name));
        match (&exact[..], &named[..]) {
            (&[place, ..], _) | ([], &[place]) => Ok(place),
            _ => {
                let cure = match self.paths().join(", ") {
                    none if none.is_empty() => {
                        "declare it with `[[feed]]` or `Protocol::feed`".into()
                    }
                    all => format!("it has {all}"),
                };
                let message = format!("this host has no feed {name:?}; {cure}");
                Err(Error::new(ErrorKind::Invalid, message))
            }
        }
    }

    fn check(&self, payload: &Payload) -> Result<(), Failure> {
        const BYTES: usize = PAGE_OVERHEAD + EVENT_OVERHEAD;
        let mut limits = self.hints.engine.limits.packet.clone();
        limits.payload_bytes = limits.payload_bytes.saturating_sub(BYTES);
        limits.payload_depth = limits.payload_depth.saturating_sub(PAGE_DEPTH);
        limits.check_payload(payload).map_err(|_| {
            Failure::too_large(format!(
                "an event of {} bytes is too large or too deep: one may have {} bytes and {} levels, \
                 which is the limits payload-bytes and payload-depth less {BYTES} and {PAGE_DEPTH}",
                payload.as_str().len(),
                limits.payload_bytes,
                limits.payload_depth
            ))
        })
    }

    pub(crate) fn publishing(
        self: &Arc<Self>,
        feed: Result<usize, Error>,
        topic: &str,
        payloads: impl IntoIterator<Item = Result<Payload, Failure>>,
    ) -> Publishing {
        let is_traced = self.hints.engine.propagation.is_on();
        let events = || {
            check_topic(topic)?;
            let checked =
                |payload: Result<_, _>| payload.and_then(|p| self.check(&p).map(|()| Some(p)));
            let payloads: Vec<_> = payloads
                .into_iter()
                .map(checked)
                .collect::<Result<_, _>>()?;
            if payloads.is_empty() {
                return Err(Failure::invalid_payload("there is no event to publish"));
            }
            Ok(NewEvents {
                topic: topic.to_owned(),
                payloads,
                trace: is_traced
                    .then(telemetry::current_context)
                    .flatten()
                    .map(|trace| trace.to_string()),
            })
        };
        Publishing {
            publisher: Arc::clone(self),
            events: feed.and_then(|feed| Ok((feed, events().map_err(Error::unsendable)?))),
            idempotency_key: None,
        }
    }

    /// Adds checked events to the feed at `index`, and gives the number of the last.
    pub(super) async fn add(
        self: &Arc<Self>,
        transaction: &mut Transaction,
        index: usize,
        events: NewEvents,
    ) -> Result<u64, Error> {
        let (publisher, feed) = (Arc::clone(self), self.hints.feed(index));
        let log = log::append(transaction, &feed.path, &events, self.storage.now().steady).await?;
        let count = events.payloads.len() as i64;
        if let Some(last) = feed.keep().count.map(|keep| log.head - keep)
            && last > log.removed
        {
            let most = log.removed + count + REMOVED_AT_ONCE;
            log.remove(last.min(most), transaction).await?;
        }
        let (topic, bytes) = (events.topic.as_str().into(), events.bytes());
        transaction.after_commit(move || {
            publisher.published.fetch_add(count as u64, Relaxed);
            publisher.hints.feed(index).grew(count as u64, bytes as u64);
            publisher.hints.grew((index, topic));
        });
        Ok(log.head.cast_unsigned())
    }

    /// Stores all of these in one commit, and gives the number of each.
    pub(crate) async fn commit(&self, all: Vec<Publishing>) -> Result<Vec<u64>, Error> {
        if let Some(error) = all.iter().find_map(|one| one.events.as_ref().err()) {
            return Err(error.clone());
        }
        refuse_inside_transaction("publish apart from its answer", "use `Context::publish`")?;
        let (mut transaction, mut numbers) = (self.storage.begin().await?, Vec::new());
        for one in all {
            numbers.push(one.within(&mut transaction).await?);
        }
        storage::commit(transaction).await?;
        Ok(numbers)
    }
}

impl Publishing {
    /// Makes it safe to repeat this, as after a crash or a timeout. For 7 days, publishing under the
    /// same key gives the same number and stores nothing. With another feed, topic or payloads it
    /// fails with the [code](Error::code) `idempotency-conflict`. A key has 1 to 512 bytes. All feeds
    /// of a host share one set of keys, which is apart from that of sends.
    pub fn idempotency_key(mut self, key: impl Into<String>) -> Self {
        self.idempotency_key = Some(key.into());
        self
    }

    /// Adds the events to a transaction on the host's [store](crate::Host::store). They are published
    /// if that commits, and never otherwise. Until then others wait to publish in this topic.
    pub async fn within(self, transaction: &mut Transaction) -> Result<u64, Error> {
        let (publisher, (index, events)) = (self.publisher, self.events?);
        let (feed, storage) = (&publisher.hints.feed(index).path, &publisher.storage);
        let key = (self.idempotency_key).map(|given| Key::new(given, feed, &events));
        let key = key.transpose()?;
        if let Some(key) = &key
            && let Some(last) = key.find(transaction, feed, &events.topic).await?
        {
            return Ok(last);
        }
        storage.store().await?.check_room(events.bytes())?;
        let last = publisher.add(transaction, index, events).await?;
        if let Some(key) = key {
            key.store(transaction, last, storage.now()).await?;
        }
        Ok(last)
    }
}

impl IntoFuture for Publishing {
    type Output = Result<u64, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        let publisher = Arc::clone(&self.publisher);
        Box::pin(async move { Ok(publisher.commit(vec![self]).await?[0]) })
    }
}
