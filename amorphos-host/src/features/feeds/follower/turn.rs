//! One turn of a stored follow: a page is read and handed to the handler. Whatever keeps the topic
//! from moving is written to its row.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use amorphos_core::Failure;
use amorphos_store::Store;
use tokio_util::task::TaskTracker;

use super::changes::Changes;
use super::position::Obstacle;
use super::reader::{expired, too_large};
use super::remote::Wanted;
use super::schedule::{Outcome, Turn};
use super::table::{FOLLOWING, RETRYING, STOPPED, Stored};
use super::{Batch, EventHandler, Remote, handlers};
use crate::base::{Error, ErrorKind, Phase, clock};
use crate::features::feeds::FeedAddress;
use crate::features::feeds::wire::Entry;
use crate::rpc::WeakHost;
use crate::storage::Storage;

/// How often a handler may end in `internal` on one event. That takes about a quarter of an hour.
const INTERNAL_TRIES: u32 = 20;

/// What the tasks of stored follows use.
pub(super) struct Parts {
    pub(super) remote: Arc<Remote>,
    pub(super) storage: Arc<Storage>,
    pub(super) handlers: Vec<Arc<EventHandler>>,
    /// Set as the host starts.
    pub(super) host: OnceLock<WeakHost>,
    pub(super) changes: Changes,
    pub(super) handled: AtomicU64,
    /// Work that a shutdown waits for.
    pub(super) busy: TaskTracker,
}

/// An error with what the operator can do about it.
pub(super) fn explain(error: &Error) -> String {
    match error.advice() {
        Some(advice) => format!("{error}; {advice}"),
        None => error.to_string(),
    }
}

impl Parts {
    /// Gives the outcome, and whether the publisher could not be reached.
    pub(super) async fn take_turn(&self, feed: &FeedAddress, turn: &Turn) -> (Outcome, bool) {
        let mut is_unreachable = false;
        let outcome = self.try_turn(feed, turn, &mut is_unreachable).await;
        let outcome = outcome.unwrap_or_else(|error| {
            tracing::warn!(%feed, topic = ?turn.topic, %error, "cannot use a follow's row");
            Outcome::Failed { has_moved: false }
        });
        (outcome, is_unreachable)
    }

    async fn try_turn(
        &self,
        feed: &FeedAddress,
        turn: &Turn,
        is_unreachable: &mut bool,
    ) -> Result<Outcome, Error> {
        let (store, topic) = (self.storage.store().await?, turn.topic.as_str());
        let row = store.fetch_optional(Stored::query(turn.id)).await?;
        let before = row.map(Stored::read).transpose()?;
        let Some(before) = before.filter(|stored| stored.state != STOPPED) else {
            return Ok(Outcome::Stopped);
        };
        let mut stored = before.clone();
        let wanted = Wanted {
            feed,
            topic,
            limit: turn.limit,
            ago: clock::from_millis((self.storage.now().steady - stored.created_at).max(1)),
        };
        let page = tokio::select! {
            page = self.remote.read(wanted, &mut stored.position) => page,
            () = self.remote.engine.tasks.draining() => return Ok(Outcome::Stopped),
        };
        let mut page = match page {
            Ok(page) => page,
            Err(error) => {
                *is_unreachable = error.kind() != ErrorKind::Failed;
                if stored.problem.is_none() {
                    tracing::warn!(%feed, ?topic, %error, "cannot read a topic that we follow");
                }
                stored.set_state(RETRYING, Some(explain(&error)));
                return save(store, &before, stored, Outcome::Unread).await;
            }
        };
        stored.head = page
            .head
            .max(page.events.last().map_or(0, |last| last.number));
        if let Some(Obstacle::Expired(gone)) = &stored.position.obstacle {
            let failure = expired(feed, gone.number + 1);
            let skips = stored.skips_expired;
            tracing::warn!(%feed, ?topic, skips, "{failure}");
            if !skips {
                stored.set_state(STOPPED, Some(failure.to_string()));
                return save(store, &before, stored, Outcome::Stopped).await;
            }
            stored.position.skip();
        }
        let handler = handlers::find(&self.handlers, feed);
        if page.events.is_empty() && handler.is_some_and(EventHandler::takes_notices) {
            page.events.extend(stored.position.notice());
        }
        let Some(last) = page.events.last().map(Entry::cursor) else {
            stored.set_state(FOLLOWING, None);
            // A first page has less room, for the cursors that it brings.
            let outcome = match before.position.newest().is_none() && page.head > page.after.number
            {
                true => Outcome::More,
                false => Outcome::CaughtUp(page.after),
            };
            return save(store, &before, stored, outcome).await;
        };

        let _busy = self.busy.token();
        let fitting = page.events.iter().take_while(|e| e.too_large.is_none());
        let (fitting, rest) = page.events.split_at(fitting.count());
        let mut batch = Batch {
            feed,
            topic,
            entries: fitting,
            stored,
            is_stale: false,
            ends_follow: false,
        };
        let failure = self.hand_over(&mut batch).await.err();
        let has_moved = batch.len() < fitting.len();
        let failure = failure.or_else(|| too_large(rest.first().filter(|_| batch.len() == 0)?));
        let (Some(failure), Some(entry)) = (failure, batch.entries.first().or(rest.first())) else {
            return Ok(match batch.len() == 0 && last.number >= page.head {
                true => Outcome::CaughtUp(last),
                false => Outcome::More,
            });
        };
        if batch.is_stale {
            return Ok(Outcome::More);
        }
        let tries = if has_moved { 1 } else { turn.failures + 1 };
        let (state, outcome) = match failure.code() {
            "internal" if tries >= INTERNAL_TRIES => (STOPPED, Outcome::Stopped),
            _ if failure.is_retryable() => (RETRYING, Outcome::Failed { has_moved }),
            _ => (STOPPED, Outcome::Stopped),
        };
        // As an `Error`, since that bounds its length.
        let (mut stored, error) = (batch.stored, Error::failed(failure));
        if stored.position.is_notice(entry) {
            let problem = format!("the notice of a gap: {error}");
            if state == RETRYING {
                stored.set_state(RETRYING, Some(problem));
                return save(store, &before, stored, outcome).await;
            }
            tracing::warn!(%feed, ?topic, problem, "the next event will tell of the gap instead");
            stored.position.advance(fitting);
            stored.set_state(FOLLOWING, None);
            return save(store, &before, stored, Outcome::More).await;
        }
        let problem = format!("event {}: {error}", entry.number);
        if state == STOPPED {
            tracing::error!(%feed, ?topic, problem, "stopped following a topic; retry or skip the event");
        } else if tries == 1 {
            tracing::warn!(%feed, ?topic, problem, "an event's handler failed, and will be tried again");
        }
        stored.position.obstacle = Some(Obstacle::Event(entry.cursor()));
        stored.set_state(state, Some(problem));
        save(store, &before, stored, outcome).await
    }

    /// Runs the handler until it fails, the batch is empty or the host stops.
    async fn hand_over(&self, batch: &mut Batch<'_>) -> Result<(), Failure> {
        let host = self
            .host
            .get()
            .and_then(WeakHost::upgrade)
            .ok_or_else(Failure::internal)?;
        let handler = handlers::find(&self.handlers, batch.feed).ok_or_else(|| {
            Failure::unavailable("this program has no handler for the feed's events")
        })?;
        while batch.len() > 0
            && !batch.is_stale
            && !self.remote.engine.tasks.has_reached(Phase::Draining)
        {
            let before = batch.len();
            let outcome = handler.handle(&host, &self.changes, batch).await;
            self.handled
                .fetch_add((before - batch.len()) as u64, Relaxed);
            outcome?;
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}

/// Writes what has changed. If somebody else has changed the row too, the turn is taken again.
async fn save(
    store: &Store,
    before: &Stored,
    mut stored: Stored,
    outcome: Outcome,
) -> Result<Outcome, Error> {
    if stored != *before {
        let mut transaction = store.begin().await?;
        if !stored.write(&mut transaction).await? {
            return Ok(Outcome::More);
        }
        transaction.commit().await?;
    }
    Ok(outcome)
}
