//! Opens the database at the first need of it, so that a host with nothing durable has none.

use std::path::PathBuf;

use amorphos_store::{Schema, Store};
use tokio::sync::OnceCell;

use crate::base::{Error, ErrorKind, Phase, StartError, Tasks};

pub(crate) const SCHEMA: Schema = Schema::new("amorphos-host", &[include_str!("../schema/1.sql")]);

#[derive(Clone)]
pub(crate) enum Database {
    InDataDir,
    Postgres(String),
    Given(Store),
}

pub(crate) struct Storage {
    store: OnceCell<Store>,
    database: Database,
    data_dir: Option<PathBuf>,
    tasks: Tasks,
}

impl Storage {
    pub(crate) fn new(database: Database, data_dir: Option<PathBuf>, tasks: Tasks) -> Self {
        Self {
            store: OnceCell::new(),
            database,
            data_dir,
            tasks,
        }
    }

    /// Whether there may be stored work to resume, so that the database must open at the start.
    pub(crate) fn exists(&self) -> bool {
        !matches!(self.database, Database::InDataDir)
            || self.data_dir.as_deref().is_some_and(Store::sqlite_exists)
    }

    pub(crate) fn opened(&self) -> Option<&Store> {
        self.store.get()
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.opened().is_some_and(Store::is_shared)
    }

    pub(crate) async fn open(&self) -> Result<&Store, StartError> {
        let open = || async {
            let store = match (&self.database, &self.data_dir) {
                (Database::Given(store), _) => store.clone(),
                (Database::Postgres(url), _) => Store::postgres(url).await?,
                (Database::InDataDir, Some(folder)) => Store::sqlite(folder).await?,
                (Database::InDataDir, None) => {
                    let message =
                        "durable messages and actions need a database: set `Config::data_dir`";
                    return Err(StartError::Config(message.into()));
                }
            };
            if let Err(error) = store.migrate(&SCHEMA).await {
                self.release(&store).await;
                return Err(error.into());
            }
            Ok(store)
        };
        self.store.get_or_try_init(open).await
    }

    /// The database, for work that comes after the start.
    pub(crate) async fn store(&self) -> Result<&Store, Error> {
        if self.tasks.has_reached(Phase::Stopped) {
            return Err(Error::stopped());
        }
        // Boxed, as every task that may use the store would otherwise be as large as opening it.
        match self.opened() {
            Some(store) => Ok(store),
            None => Box::pin(self.open())
                .await
                .map_err(|error| Error::new(ErrorKind::Unavailable, error)),
        }
    }

    pub(crate) async fn close(&self) {
        if let Some(store) = self.opened() {
            self.release(store).await;
        }
    }

    async fn release(&self, store: &Store) {
        if !matches!(self.database, Database::Given(_)) {
            store.close().await;
        }
    }
}
