//! Opens the database at the first need of it, so that a host with nothing durable has none.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use amorphos_store::{Schema, Store, Transaction};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::Instant;

use super::owner::{Owner, save_time};
use super::settings::{Database, POSTGRES_CONNECTIONS, Place};
use super::timeline::{StoredTime, Timeline};
use crate::base::{Error, ErrorKind, Phase, StartError, Tasks};
use crate::config::Config;

/// How often a replica looks in the database for what the others did or left undone.
const REPLICA_POLL: Duration = Duration::from_secs(2);
const LONE_POLL: Duration = Duration::from_secs(60);

pub(super) const SCHEMA: Schema = Schema::new(
    "amorphos-host",
    &[include_str!("schema/1.sql"), include_str!("schema/2.sql")],
);

pub(crate) struct Storage {
    store: OnceCell<Store>,
    database: Database,
    pub(super) data_dir: Option<PathBuf>,
    tasks: Tasks,
    pub(super) owner: Owner,
    /// Set as the store opens.
    timeline: Mutex<Timeline>,
}

impl Storage {
    pub(crate) fn new(config: &Config, tasks: Tasks) -> Self {
        let database: Database = config.settings.get().cloned().unwrap_or_default();
        let owner = Owner {
            name: config.name.clone(),
            renamed_from: database.renamed_from.clone(),
        };
        let unset = StoredTime {
            steady: 0,
            downtime: 0,
        };
        Self {
            store: OnceCell::new(),
            database,
            data_dir: config.data_dir.clone(),
            tasks,
            owner,
            timeline: Mutex::new(Timeline::new(unset, Instant::now())),
        }
    }

    /// Whether there may be stored work to resume, so that the database must open at the start.
    pub(crate) fn exists(&self) -> bool {
        !matches!(self.database.place, Place::InDataDir)
            || self.data_dir.as_deref().is_some_and(Store::sqlite_exists)
    }

    pub(crate) fn opened(&self) -> Option<&Store> {
        self.store.get()
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.opened().is_some_and(Store::is_shared)
    }

    /// Boxed, as every task that may use the store would otherwise be as large as opening it.
    pub(crate) fn open(&self) -> BoxFuture<'_, Result<&Store, StartError>> {
        Box::pin(self.store.get_or_try_init(|| self.open_and_claim()))
    }

    async fn open_and_claim(&self) -> Result<Store, StartError> {
        let store = match (&self.database.place, &self.data_dir) {
            (Place::Given(store), _) => store.clone(),
            (Place::Postgres(url), _) => {
                let connections = self.database.connections.unwrap_or(POSTGRES_CONNECTIONS);
                Store::postgres_with_connections(url, connections).await?
            }
            (Place::InDataDir, Some(folder)) => Store::sqlite(folder).await?,
            (Place::InDataDir, None) => {
                let message =
                    "durable messages and actions need a database: set `Config::data_dir`";
                return Err(StartError::Config(message.into()));
            }
        };
        let claim = async {
            store.migrate(&SCHEMA).await?;
            self.owner.claim(&store).await
        };
        match claim.await {
            Ok(time) => *self.timeline.lock() = Timeline::new(time, Instant::now()),
            Err(error) => {
                self.release(&store).await;
                return Err(error);
            }
        }
        Ok(store)
    }

    /// The database, for work that comes after the start.
    pub(crate) async fn store(&self) -> Result<&Store, Error> {
        if self.tasks.has_reached(Phase::Stopped) {
            return Err(Error::stopped());
        }
        match self.opened() {
            Some(store) => Ok(store),
            None => self
                .open()
                .await
                .map_err(|error| Error::new(ErrorKind::Unavailable, error)),
        }
    }

    /// Begins a transaction, for work that comes after the start.
    pub(crate) async fn begin(&self) -> Result<Transaction, Error> {
        Ok(self.store().await?.begin().await?)
    }

    pub(crate) fn poll_interval(&self) -> Duration {
        if self.is_shared() {
            REPLICA_POLL
        } else {
            LONE_POLL
        }
    }

    /// The time for what is stored. Ask only once the store is open.
    pub(crate) fn now(&self) -> StoredTime {
        self.timeline.lock().read(Instant::now())
    }

    /// Saves the time, and follows that of other replicas, for as long as it runs.
    pub(super) async fn keep_time(self: Arc<Self>) {
        loop {
            tokio::time::sleep(self.poll_interval()).await;
            if let Some(store) = self.opened() {
                match save_time(store, self.now()).await {
                    Ok(latest) => self.timeline.lock().follow(latest, Instant::now()),
                    Err(error) => tracing::debug!(%error, "cannot save the time"),
                }
            }
        }
    }

    pub(super) async fn save_and_close(&self) {
        if let Some(store) = self.opened() {
            // Replicas have saved it a moment ago, and their database may be what is down.
            if !store.is_shared() {
                _ = save_time(store, self.now()).await;
            }

            self.release(store).await;
        }
    }

    async fn release(&self, store: &Store) {
        if !matches!(self.database.place, Place::Given(_)) {
            store.close().await;
        }
    }
}

impl From<amorphos_store::Error> for Error {
    fn from(error: amorphos_store::Error) -> Self {
        Self::new(ErrorKind::Unavailable, error)
    }
}

/// Commits. The error says so if the commit may have gone through with only its acknowledgement lost.
pub(crate) async fn commit(transaction: Transaction) -> Result<(), Error> {
    transaction.commit().await.map_err(|error| match error {
        amorphos_store::Error::Unreachable { .. } => Error::from(error).possibly_delivered(),
        error => error.into(),
    })
}
