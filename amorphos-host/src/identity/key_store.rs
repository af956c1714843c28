//! Where the keys last. They are in a file unless replicas share them, so that a host with nothing
//! durable needs no database.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use amorphos_core::HostName;
use amorphos_store::{Row, Store, sql};

use super::Keyring;

const FILE: &str = "identity.json";

pub(crate) enum KeyStore {
    Nowhere,
    File(PathBuf),
    Shared {
        store: Store,
        name: HostName,
        /// Holds the keys from before the host moved to PostgreSQL, if it did.
        data_dir: Option<PathBuf>,
    },
}

impl KeyStore {
    pub(crate) fn new(name: &HostName, data_dir: Option<&Path>, store: Option<&Store>) -> Self {
        match (store.filter(|store| store.is_shared()), data_dir) {
            (Some(store), _) => Self::Shared {
                store: store.clone(),
                name: name.clone(),
                data_dir: data_dir.map(Into::into),
            },
            (None, Some(folder)) => Self::File(folder.join(FILE)),
            (None, None) => Self::Nowhere,
        }
    }

    pub(crate) fn is_shared(&self) -> bool {
        matches!(self, Self::Shared { .. })
    }

    pub(crate) async fn load(&self) -> Result<Option<Keyring>, String> {
        match self {
            Self::Nowhere => Ok(None),
            Self::File(path) => read_file(path),
            Self::Shared { store, name, .. } => {
                let row = store
                    .fetch_optional(sql("SELECT name, keys FROM amorphos_identity"))
                    .await;
                row.map_err(|error| error.to_string())?
                    .map(|row| read_row(&row, name))
                    .transpose()
            }
        }
    }

    pub(crate) async fn load_or_create(&self) -> Result<Keyring, String> {
        if let Some(keyring) = self.load().await? {
            return Ok(keyring);
        }
        // Whoever writes first wins, so everyone reads back what is there.
        match self {
            Self::Nowhere => return Ok(Keyring::generate()),
            Self::File(path) => write_file(path, &Keyring::generate(), false).await?,
            Self::Shared {
                store,
                name,
                data_dir,
            } => {
                let earlier = data_dir
                    .as_ref()
                    .map(|folder| read_file(&folder.join(FILE)));
                let keyring = earlier
                    .transpose()?
                    .flatten()
                    .unwrap_or_else(Keyring::generate);
                let insert =
                    sql("INSERT INTO amorphos_identity VALUES (1, $1, $2) ON CONFLICT DO NOTHING");
                let insert = insert.bind(name.as_str()).bind(keyring.to_json());
                store
                    .execute(insert)
                    .await
                    .map_err(|error| error.to_string())?;
            }
        }
        self.load()
            .await?
            .ok_or_else(|| "the host's keys vanished as they were stored".into())
    }

    /// Stores what `change` makes of the keys. Shared keys are read afresh, under a lock.
    pub(crate) async fn change(
        &self,
        current: &Keyring,
        change: impl FnOnce(&Keyring) -> Keyring,
    ) -> Result<Keyring, String> {
        let Self::Shared { store, name, .. } = self else {
            let changed = change(current);
            if let Self::File(path) = self {
                write_file(path, &changed, true).await?;
            }
            return Ok(changed);
        };
        let text = |error: amorphos_store::Error| error.to_string();
        let mut tx = store.begin().await.map_err(text)?;
        let row = tx
            .fetch_one(sql("SELECT name, keys FROM amorphos_identity FOR UPDATE"))
            .await;
        let changed = change(&read_row(&row.map_err(text)?, name)?);
        let update = sql("UPDATE amorphos_identity SET keys = $1").bind(changed.to_json());
        tx.execute(update).await.map_err(text)?;
        tx.commit().await.map_err(text)?;
        Ok(changed)
    }
}

fn read_row(row: &Row, name: &HostName) -> Result<Keyring, String> {
    let column = |index| row.get::<String>(index).map_err(|error| error.to_string());
    let owner = column(0)?;
    if owner != name.as_str() {
        return Err(format!(
            "the database belongs to the host {owner}; give {name} a database of its own"
        ));
    }
    Keyring::parse(&column(1)?)
        .map_err(|problem| format!("cannot use the keys in the database: {problem}"))
}

fn read_file(path: &Path) -> Result<Option<Keyring>, String> {
    let shown = path.display();
    match std::fs::read_to_string(path) {
        Ok(json) => Keyring::parse(&json).map(Some).map_err(|problem| {
            format!("cannot use the keys in {shown}: {problem}; restore the file, or remove it to make new keys")
        }),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(format!("cannot read {shown}: {error}; check its owner and permissions")),
    }
}

/// Writes the whole file or nothing, readable by its owner alone.
async fn write_file(path: &Path, keyring: &Keyring, replace: bool) -> Result<(), String> {
    let (target, json) = (path.to_owned(), keyring.to_json());
    let write = move || {
        let folder = target
            .parent()
            .filter(|folder| *folder != "")
            .unwrap_or(Path::new("."));
        std::fs::create_dir_all(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(json.as_bytes())?;
        file.as_file().sync_all()?;
        match if replace {
            file.persist(&target)
        } else {
            file.persist_noclobber(&target)
        } {
            Err(failed) if failed.error.kind() != io::ErrorKind::AlreadyExists => Err(failed.error),
            _ if cfg!(unix) => std::fs::File::open(folder)?.sync_all(),
            _ => Ok(()),
        }
    };
    let written = tokio::task::spawn_blocking(write)
        .await
        .unwrap_or_else(|error| Err(error.into()));
    written.map_err(|error| format!("cannot write {}: {error}; check `data-dir`", path.display()))
}
