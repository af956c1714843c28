//! The host's database: when it is opened, its own tables, and their pruning.

use std::path::{Path, PathBuf};
use std::time::Duration;

use amorphos_store::{Schema, Store, sql};
use tokio::sync::OnceCell;

use crate::config::Database;
use crate::identity::vault::Vault;
use crate::{Config, Host, StartError, clock, durable};

const SCHEMA: Schema = Schema::new("amorphos-host", &[include_str!("schema/1.sql")]);
const PRUNE_EVERY: Duration = Duration::from_secs(600);

pub(crate) struct Storage {
    store: OnceCell<Store>,
    database: Database,
    data_dir: Option<PathBuf>,
}

impl Storage {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            store: OnceCell::new(),
            database: config.database.clone(),
            data_dir: config.data_dir.clone(),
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

/// Deletes what has been kept long enough, for as long as it runs.
pub(crate) async fn prune(host: Host) {
    loop {
        if let Some(store) = host.0.storage.opened()
            && let Err(error) = prune_once(store).await
        {
            tracing::warn!(%error, "cannot prune old records");
        }
        tokio::time::sleep(PRUNE_EVERY).await;
    }
}

async fn prune_once(store: &Store) -> Result<(), amorphos_store::Error> {
    let now = clock::seconds();
    let old = now - clock::as_millis(durable::RETENTION) / 1000;
    // A thousand rows at a time, so that the write lock is never held for long.
    let deletions = [
        (
            "DELETE FROM amorphos_answers WHERE (sender, id) IN (SELECT sender, id FROM amorphos_answers WHERE stored_at < $1 LIMIT 1000)",
            old,
        ),
        // A dead letter's failure lasts as long as the letter.
        (
            "DELETE FROM amorphos_receipts WHERE id IN (SELECT id FROM amorphos_receipts r WHERE stored_at < $1 AND NOT EXISTS (SELECT 1 FROM amorphos_outbox o WHERE o.id = r.id) LIMIT 1000)",
            old,
        ),
        (
            "DELETE FROM amorphos_assertions WHERE id IN (SELECT id FROM amorphos_assertions WHERE keep_until < $1 LIMIT 1000)",
            now,
        ),
    ];
    for (statement, before) in deletions {
        while store.execute(sql(statement).bind(before)).await? > 0 {}
    }
    Ok(())
}

/// Copies the stopped SQLite host `name`, whose data is in `data_dir`, into the empty PostgreSQL
/// database at `url`: its keys and every table, those of service protocols included. The folder is
/// left as it was. Returns each table with its number of rows.
pub async fn move_to_postgres(
    name: &amorphos_core::HostName,
    data_dir: &Path,
    url: &str,
) -> Result<Vec<(String, u64)>, StartError> {
    // Read first, so that damaged keys stop the move before anything is written.
    let keys = Vault::new(name, Some(data_dir), None)
        .load()
        .await
        .map_err(StartError::Identity)?;
    if keys.is_none() && !Store::sqlite_exists(data_dir) {
        return Err(StartError::Config(format!(
            "{} holds no host; check `data-dir`",
            data_dir.display()
        )));
    }
    let source = Store::sqlite(data_dir).await?;
    let copy = async {
        source.migrate(&SCHEMA).await?;
        let target = Store::postgres(url).await?;
        let copied = source.copy_to(&target).await?;
        Vault::new(name, Some(data_dir), Some(&target))
            .load_or_create()
            .await
            .map_err(StartError::Identity)?;
        target.close().await;
        Ok(copied.into_iter().collect())
    };
    let outcome = copy.await;
    source.close().await;
    outcome
}
