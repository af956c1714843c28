//! Runs the stored follows, with a task for each feed. Of several replicas only the one with the
//! lease does, so that effects outside the database do not happen once for each.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use amorphos_store::{Error, Row, Store, sql};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::source::{self, Change};
use super::table::{self, FOLLOWING, REMOVED, STOPPED, SourceKey};
use super::turn::Parts;
use crate::base::{Phase, clock};

const LEASE: Duration = Duration::from_secs(10);
const RENEW_EVERY: Duration = Duration::from_secs(2);
/// How long before its end a lease is given up, for replicas whose clocks differ.
const MARGIN: Duration = Duration::from_secs(2);

type Sources = Mutex<HashMap<SourceKey, (mpsc::UnboundedSender<Change>, AbortHandle)>>;

/// The follows that run here. Dropping it cancels them.
struct Running<'a> {
    parts: &'a Arc<Parts>,
    store: &'a Store,
    sources: Arc<Sources>,
    /// The count of the last change that was taken up.
    seen: i64,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.sources
            .lock()
            .drain()
            .for_each(|(_, (_, task))| task.abort());
    }
}

pub(super) async fn run(parts: Arc<Parts>) {
    let changed = &parts.changes.made;
    let (Some(store), tasks) = (parts.storage.opened(), &parts.remote.engine.tasks) else {
        return;
    };
    while !tasks.has_reached(Phase::Draining) {
        let mut running = Running {
            parts: &parts,
            store,
            sources: Arc::default(),
            seen: 0,
        };
        if !store.is_shared() {
            return running.take_up_changes(changed, None).await;
        }
        let mut ends = Instant::now() + LEASE - MARGIN;
        if renew(&parts, store, LEASE).await == Some(true) {
            let _busy = parts.busy.token();
            let hold = async {
                // The token above is then the only one.
                while !(tasks.has_reached(Phase::Draining) && parts.busy.len() == 1) {
                    match tasks.has_reached(Phase::Draining) {
                        true => sleep(Duration::from_millis(50)).await,
                        false => _ = timeout(RENEW_EVERY, tasks.draining()).await,
                    }
                    let asked = Instant::now();
                    match timeout_at(ends, renew(&parts, store, LEASE)).await {
                        Ok(Some(true)) => ends = asked + LEASE - MARGIN,
                        Ok(None) if asked + RENEW_EVERY < ends => {}
                        _ => return false,
                    }
                }
                true
            };
            let is_held = tokio::select! {
                is_held = hold => is_held,
                () = running.take_up_changes(changed, Some(RENEW_EVERY)) => false,
            };
            drop(running);
            if is_held {
                _ = timeout(MARGIN, renew(&parts, store, Duration::ZERO)).await;
            }
        }
        _ = timeout(RENEW_EVERY, changed.notified()).await;
    }
}

/// Takes or keeps the lease for `time` from now, and says whether it is ours, if the database says.
async fn renew(parts: &Parts, store: &Store, time: Duration) -> Option<bool> {
    let now = parts.storage.now().steady;
    let update = sql(
        "INSERT INTO amorphos_following_lease VALUES (1, $1, $3) ON CONFLICT (only_row) \
        DO UPDATE SET replica = $1, lease_ends = $3 \
        WHERE amorphos_following_lease.replica = $1 OR amorphos_following_lease.lease_ends <= $2",
    );
    let update = update.bind(parts.remote.engine.replicas.id()).bind(now);
    let changed = store
        .execute(update.bind(now + clock::as_millis(time)))
        .await;
    let changed = changed.inspect_err(|error| tracing::debug!(%error, "cannot lease the follows"));
    Some(changed.ok()? > 0)
}

impl Running<'_> {
    /// Never ends. With `poll` it also finds what other replicas have changed.
    async fn take_up_changes(&mut self, changed: &Notify, poll: Option<Duration>) {
        loop {
            let pause = match self.load().await {
                Ok(true) => continue,
                Ok(false) => poll,
                Err(error) => {
                    tracing::warn!(%error, "cannot read the stored follows");
                    Some(RENEW_EVERY)
                }
            };
            match pause {
                Some(pause) => _ = timeout(pause, changed.notified()).await,
                None => changed.notified().await,
            }
        }
    }

    /// Takes up some changes, and says whether there were any.
    async fn load(&mut self) -> Result<bool, Error> {
        let query = sql(
            "SELECT changed, id, host, feed, name, topic, state, place FROM amorphos_follows \
            WHERE changed > $1 ORDER BY changed LIMIT 1000",
        );
        let rows = self.store.fetch_all(query.bind(self.seen)).await?;
        let mut removed = Vec::new();
        for row in &rows {
            self.seen = row.get(0)?;
            if let Err(error) = self.take_up(row) {
                tracing::error!(id = row.get::<i64>(1)?, %error, "cannot run a follow; remove it");
            }
            if row.get::<String>(6)? == REMOVED {
                removed.push(row.get::<i64>(1)?);
            }
        }
        if !removed.is_empty() {
            let delete = sql(
                "DELETE FROM amorphos_follows WHERE id = ANY($1) AND state = 'removed' AND changed + 0 <= $2",
            );
            self.store
                .execute(delete.bind(removed).bind(self.seen))
                .await?;
        }
        Ok(!rows.is_empty())
    }

    fn take_up(&self, row: &Row) -> Result<(), Error> {
        let key = SourceKey {
            feed: table::address(&row.get::<String>(2)?, &row.get::<String>(3)?)?,
            name: row.get(4)?,
        };
        let (topic, state): (_, String) = (row.get(5)?, row.get(6)?);
        let change = match state.as_str() {
            REMOVED => Change::Removed(topic),
            state => {
                let position = table::read_position(&row.get::<String>(7)?)?;
                let is_settled = [FOLLOWING, STOPPED].contains(&state) && !position.is_new;
                let at = (position.newest()).filter(|_| is_settled && position.notice().is_none());
                Change::Set(topic, row.get(1)?, at.cloned())
            }
        };
        // The table's lock keeps a task from leaving while it is sent a change.
        let mut sources = self.sources.lock();
        let (changes, _) = sources.entry(key).or_insert_with_key(|key| {
            let (sender, changes) = mpsc::unbounded_channel();
            let (sources, own) = (self.sources.clone(), key.clone());
            let may_leave = move |changes: &mpsc::UnboundedReceiver<Change>| {
                let mut sources = sources.lock();
                changes.is_empty() && sources.remove(&own).is_some()
            };
            let run = source::run(self.parts.clone(), key.clone(), changes, may_leave);
            (sender, self.parts.remote.engine.tasks.spawn(run))
        });
        _ = changes.send(change);
        Ok(())
    }
}
