//! The host's keys and accepted assertions in the database. The keys go there only if replicas share
//! it, and stay in their file otherwise.

use std::sync::Arc;

use amorphos_core::HostName;
use amorphos_store::{Error, Row, Store, sql};
use async_trait::async_trait;

use super::Storage;
use crate::base::{Refusal, ids};
use crate::identity::{KeyChange, KeyFile, KeyStore, Keyring};

pub(crate) struct StoredKeys {
    storage: Arc<Storage>,
    file: KeyFile,
}

impl StoredKeys {
    pub(crate) fn new(storage: &Arc<Storage>) -> Self {
        Self {
            file: KeyFile::in_folder(storage.data_dir.as_deref()),
            storage: Arc::clone(storage),
        }
    }

    fn shared(&self) -> Option<&Store> {
        self.storage.opened().filter(|store| store.is_shared())
    }
}

fn text(error: Error) -> String {
    error.to_string()
}

/// Stores `keyring` unless there are keys already. Whoever writes first wins.
pub(super) async fn insert(store: &Store, name: &HostName, keyring: &Keyring) -> Result<(), Error> {
    let insert = sql("INSERT INTO amorphos_identity VALUES (1, $1, $2) ON CONFLICT DO NOTHING");
    let insert = insert.bind(name.as_str()).bind(keyring.to_json());
    store.execute(insert).await.map(drop)
}

#[async_trait]
impl KeyStore for StoredKeys {
    fn is_shared(&self) -> bool {
        self.shared().is_some()
    }

    async fn load(&self) -> Result<Option<Keyring>, String> {
        let Some(store) = self.shared() else {
            return self.file.load().await;
        };
        let query = sql("SELECT name, keys FROM amorphos_identity");
        let row = store.fetch_optional(query).await.map_err(text)?;
        row.map(|row| read_row(&row, &self.storage.owner.name))
            .transpose()
    }

    async fn load_or_create(&self) -> Result<Keyring, String> {
        let Some(store) = self.shared() else {
            return self.file.load_or_create().await;
        };
        if let Some(keyring) = self.load().await? {
            return Ok(keyring);
        }
        // The file holds the keys from before the host moved to PostgreSQL, if it did.
        let keyring = self.file.load().await?.unwrap_or_else(Keyring::generate);
        insert(store, &self.storage.owner.name, &keyring)
            .await
            .map_err(text)?;
        let stored = self.load().await?;
        stored.ok_or_else(|| "the host's keys vanished as they were stored".into())
    }

    async fn change(&self, current: &Keyring, change: KeyChange<'_>) -> Result<Keyring, String> {
        let Some(store) = self.shared() else {
            return self.file.change(current, change).await;
        };
        let mut transaction = store.begin().await.map_err(text)?;
        let query = sql("SELECT name, keys FROM amorphos_identity FOR UPDATE");
        let row = transaction.fetch_one(query).await.map_err(text)?;
        let changed = change(&read_row(&row, &self.storage.owner.name)?);
        let update = sql("UPDATE amorphos_identity SET keys = $1").bind(changed.to_json());
        transaction.execute(update).await.map_err(text)?;
        transaction.commit().await.map_err(text)?;
        Ok(changed)
    }

    async fn remember(&self, fingerprint: &[u8], until: i64) -> Result<bool, Refusal> {
        let Some(store) = self.storage.opened() else {
            return Ok(true);
        };
        let insert = sql("INSERT INTO amorphos_assertions VALUES ($1, $2) ON CONFLICT DO NOTHING");
        match store
            .execute(insert.bind(ids::hex(fingerprint)).bind(until))
            .await
        {
            Ok(added) => Ok(added > 0),
            Err(error) => {
                tracing::warn!(%error, "cannot record an assertion");
                // A lone host still has its memory, so a full disk need not cut it off.
                match store.is_shared() {
                    true => Err(Refusal::unavailable("this host's database is down")),
                    false => Ok(true),
                }
            }
        }
    }
}

fn read_row(row: &Row, name: &HostName) -> Result<Keyring, String> {
    let column = |index| row.get::<String>(index).map_err(text);
    let owner = column(0)?;
    if owner != name.as_str() {
        return Err(format!(
            "the database belongs to the host {owner}; give {name} a database of its own"
        ));
    }
    Keyring::parse(&column(1)?)
        .map_err(|problem| format!("cannot use the keys in the database: {problem}"))
}
