//! The stored follows as the application changes them. Their tables and their task come with the
//! first, so a host that follows nothing has neither.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use amorphos_store::{Store, sql};
use tokio::sync::OnceCell;

use super::changes::{CHANGED_TOPIC, Changes};
use super::handlers::end_follow;
use super::position::Obstacle;
use super::table::{FOLLOWING, REMOVED, Stored};
use super::turn::Parts;
use super::{EventHandler, Remote, running};
use crate::base::{Error, ErrorKind};
use crate::features::feeds::SCHEMA;
use crate::rpc::{Host, refuse_inside_transaction};
use crate::storage::Storage;

pub(crate) struct Followers {
    pub(super) parts: Arc<Parts>,
    /// Set once the tables are there and the task runs.
    started: OnceCell<()>,
}

impl Followers {
    pub(crate) fn new(
        remote: Arc<Remote>,
        storage: Arc<Storage>,
        handlers: Vec<Arc<EventHandler>>,
    ) -> Self {
        let (host, handled, busy) = Default::default();
        Self {
            parts: Arc::new(Parts {
                changes: Changes {
                    replicas: remote.engine.replicas.clone(),
                    made: Arc::default(),
                },
                remote,
                storage,
                handlers,
                host,
                handled,
                busy,
            }),
            started: OnceCell::new(),
        }
    }

    pub(crate) fn remote(&self) -> &Remote {
        &self.parts.remote
    }

    pub(in crate::features::feeds) fn handled(&self) -> u64 {
        self.parts.handled.load(Relaxed)
    }

    /// Whether a handler is running, or the lease is yet to be given back.
    pub(crate) fn is_busy(&self) -> bool {
        !self.parts.busy.is_empty()
    }

    /// Resumes the follows that are stored.
    pub(crate) async fn start(self: &Arc<Self>, host: &Host) -> Result<(), amorphos_store::Error> {
        if self.parts.handlers.is_empty() {
            return Ok(());
        }
        _ = self.parts.host.set(host.downgrade());
        if host.replicas().is_clustered() {
            let (followers, mut notes) = (self.clone(), host.replicas().subscribe(CHANGED_TOPIC));
            host.spawn(async move {
                while notes.next().await.is_some() {
                    _ = followers.existing().await;
                    followers.parts.changes.made.notify_one();
                }
            });
        }
        self.existing().await.map(drop)
    }

    /// The store, if it has the tables.
    pub(super) async fn existing(&self) -> Result<Option<&Store>, amorphos_store::Error> {
        let Some(store) = self.parts.storage.opened() else {
            return Ok(None);
        };
        if !self.started.initialized() {
            let made = sql("SELECT 1 FROM amorphos_schemas WHERE name = $1").bind(SCHEMA.name());
            if store.fetch_optional(made).await?.is_none() {
                return Ok(None);
            }
            self.set_up(store).await?;
        }
        Ok(Some(store))
    }

    pub(super) fn is_set_up(&self) -> bool {
        self.started.initialized()
    }

    pub(super) async fn set_up(&self, store: &Store) -> Result<(), amorphos_store::Error> {
        let set_up = async || {
            store.migrate(&SCHEMA).await?;
            if !self.parts.handlers.is_empty() {
                let run = running::run(self.parts.clone());
                self.remote().engine.tasks.spawn(run);
            }
            Ok(())
        };
        self.started.get_or_try_init(set_up).await.copied()
    }

    /// Changes the follow `id`, and says whether there is one.
    async fn change(
        &self,
        id: u64,
        change: impl FnOnce(&mut Stored) -> Result<(), Error>,
    ) -> Result<bool, Error> {
        refuse_inside_transaction("change a follow", "do that first")?;
        let Some(store) = self.existing().await? else {
            return Ok(false);
        };
        let mut transaction = store.begin().await?;
        self.parts
            .changes
            .mark_changed(&mut transaction, id)
            .await?;
        let Some(row) = transaction
            .fetch_optional(Stored::query(id.cast_signed()))
            .await?
        else {
            return Ok(false);
        };
        let mut stored = Stored::read(row)?;
        change(&mut stored)?;
        stored.write(&mut transaction).await?;
        transaction.commit().await?;
        Ok(true)
    }

    pub(in crate::features::feeds) async fn remove(&self, id: u64) -> Result<bool, Error> {
        if end_follow(id) {
            return Ok(true);
        }
        let remove = |stored: &mut Stored| {
            stored.set_state(REMOVED, None);
            Ok(())
        };
        self.change(id, remove).await
    }

    pub(in crate::features::feeds) async fn retry(&self, id: u64) -> Result<bool, Error> {
        let retry = |stored: &mut Stored| {
            stored.position.obstacle = None;
            stored.set_state(FOLLOWING, None);
            Ok(())
        };
        self.change(id, retry).await
    }

    pub(in crate::features::feeds) async fn skip(
        &self,
        id: u64,
        seen: Option<u64>,
    ) -> Result<bool, Error> {
        let skip = |stored: &mut Stored| {
            let stuck_at = stored.position.stuck_at();
            if let Some(seen) = seen.filter(|_| seen != stuck_at) {
                let message = format!(
                    "event {seen} is no longer in the way of follow {id}, so nothing was skipped"
                );
                return Err(Error::new(ErrorKind::Invalid, message).with_code("changed"));
            }
            let Some(through) = stuck_at else {
                let message = format!("follow {id} has no failing or expired event to skip");
                return Err(Error::new(ErrorKind::Invalid, message));
            };
            tracing::warn!(follow = id, through, "skipping events, as asked");
            // More may have expired since it stopped.
            stored.position.is_new = matches!(stored.position.obstacle, Some(Obstacle::Expired(_)));
            stored.position.skip();
            stored.set_state(FOLLOWING, None);
            Ok(())
        };
        self.change(id, skip).await
    }
}
