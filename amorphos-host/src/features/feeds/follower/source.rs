//! The task for the stored follows of one feed. It takes the turns that [`Schedule`] gives, and never
//! waits for the database itself, since one of those turns may hold the write lock.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::schedule::Schedule;
use super::table::{self, SourceKey};
use super::turn::{Parts, explain};
use super::watcher::{Watcher, reach};
use crate::features::feeds::wire::Cursor;

const AFTER_FAILED_WRITE: Duration = Duration::from_secs(1);

/// What the application has done to a follow.
pub(super) enum Change {
    /// With the head at which it needs no turn.
    Set(String, i64, Option<Cursor>),
    Removed(String),
}

/// Runs until the host stops, or there is nothing to follow and `may_leave` agrees.
pub(super) async fn run(
    parts: Arc<Parts>,
    key: SourceKey,
    mut changes: mpsc::UnboundedReceiver<Change>,
    may_leave: impl Fn(&mpsc::UnboundedReceiver<Change>) -> bool,
) {
    let (parts, key, feed) = (&*parts, &key, &key.feed);
    let Some(store) = parts.storage.opened() else {
        return;
    };
    let (mut watcher, mut schedule) = (
        Watcher::new(&parts.remote, feed.clone()),
        Schedule::default(),
    );
    let mut turns = FuturesUnordered::new();
    // One at a time, so that an older write never overtakes a newer.
    let mut writing: FuturesUnordered<BoxFuture<'_, bool>> = FuturesUnordered::new();
    let (mut heads, mut problem, mut is_problem_saved) = (Vec::new(), None, true);
    let mut has_asked = false;
    loop {
        while let Some(turn) = schedule.next(Instant::now()) {
            turns.push(async move { (parts.take_turn(feed, &turn).await, turn) });
        }
        if writing.is_empty() && !(is_problem_saved && heads.is_empty()) {
            let (heads, problem) = (std::mem::take(&mut heads), problem.clone());
            let is_due = !std::mem::replace(&mut is_problem_saved, true);
            writing.push(Box::pin(async move {
                let mut saved = table::save_heads(store, heads).await;
                if is_due {
                    saved = table::save_feed_problem(store, key, problem).await;
                }
                if let Err(error) = &saved {
                    tracing::debug!(%feed, %error, "cannot note how a followed feed is");
                    tokio::time::sleep(AFTER_FAILED_WRITE).await;
                }
                saved.is_ok()
            }));
        }
        tokio::select! {
            biased;
            () = parts.remote.engine.tasks.draining() => break,
            Some(change) = changes.recv() => match change {
                Change::Set(topic, id, at) => {
                    watcher.add(&topic);
                    schedule.set(&topic, id, at);
                    if problem.is_some() {
                        watcher.check(true);
                        is_problem_saved = false;
                    }
                }
                Change::Removed(topic) => {
                    watcher.remove(&topic);
                    schedule.remove(&topic);
                }
            },
            Some(((outcome, is_unreachable), turn)) = turns.next() => {
                schedule.ended(&turn.topic, outcome, Instant::now());
                if is_unreachable {
                    watcher.check(false);
                }
            }
            Some(is_saved) = writing.next() => is_problem_saved &= is_saved,
            news = watcher.next() => {
                for (topic, head) in news {
                    // A hint has no head, and a topic that is held up reads none. A renewal brings it.
                    if head.is_none() && schedule.is_held_up(&topic) {
                        watcher.check(false);
                    }
                    let id = schedule.news(&topic, head.as_ref());
                    heads.extend(id.zip(head.map(|head| head.number)));
                }
                let found = watcher.trouble().map(explain);
                match (&problem, &found) {
                    (None, Some(problem)) => tracing::warn!(%feed, problem, "cannot follow a feed, and will keep trying"),
                    (Some(_), None) => tracing::info!(%feed, "following a feed again"),
                    _ => {}
                }
                // The first answer also settles what an earlier run left in the rows.
                is_problem_saved &= found == problem && std::mem::replace(&mut has_asked, true);
                (schedule.is_paused, problem) = (found.is_some(), found);
            }
            () = reach(schedule.deadline()) => {}
        }
        if schedule.is_empty() && may_leave(&changes) {
            return;
        }
    }
    drop(writing);
    turns.count().await;
}
