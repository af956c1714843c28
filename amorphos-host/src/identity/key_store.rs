//! Where the host keeps its keys, and the assertions that it has accepted. The keys are in a file
//! unless replicas share them, so that a host with nothing durable needs no database.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use async_trait::async_trait;

use super::Keyring;
use crate::base::Refusal;

pub(crate) type KeyChange<'a> = &'a (dyn Fn(&Keyring) -> Keyring + Sync);

#[async_trait]
pub(crate) trait KeyStore: Send + Sync {
    /// Whether other replicas may change the keys.
    fn is_shared(&self) -> bool;

    async fn load(&self) -> Result<Option<Keyring>, String>;

    async fn load_or_create(&self) -> Result<Keyring, String>;

    /// Stores what `change` makes of the keys. Shared keys are read afresh in place of `current`.
    async fn change(&self, current: &Keyring, change: KeyChange<'_>) -> Result<Keyring, String>;

    /// Remembers an assertion until the Unix time `until`, and says whether it is new.
    async fn remember(&self, fingerprint: &[u8], until: i64) -> Result<bool, Refusal>;
}

/// `identity.json`. Without a folder for it, the keys are new at each start.
pub(crate) struct KeyFile(Option<PathBuf>);

impl KeyFile {
    pub(crate) fn in_folder(data_dir: Option<&Path>) -> Self {
        Self(data_dir.map(|folder| folder.join("identity.json")))
    }
}

#[async_trait]
impl KeyStore for KeyFile {
    fn is_shared(&self) -> bool {
        false
    }

    async fn load(&self) -> Result<Option<Keyring>, String> {
        match &self.0 {
            Some(path) => read_file(path).await,
            None => Ok(None),
        }
    }

    async fn load_or_create(&self) -> Result<Keyring, String> {
        if let Some(keyring) = self.load().await? {
            return Ok(keyring);
        }
        let Some(path) = &self.0 else {
            return Ok(Keyring::generate());
        };
        // Whoever writes first wins, so everyone reads back what is there.
        write_secret_file(path, Keyring::generate().to_json(), false).await?;
        let stored = self.load().await?;
        stored.ok_or_else(|| "the host's keys vanished as they were stored".into())
    }

    async fn change(&self, current: &Keyring, change: KeyChange<'_>) -> Result<Keyring, String> {
        let changed = change(current);
        if let Some(path) = &self.0 {
            write_secret_file(path, changed.to_json(), true).await?;
        }
        Ok(changed)
    }

    /// Without a database, the memory of the running host is all there is.
    async fn remember(&self, _: &[u8], _: i64) -> Result<bool, Refusal> {
        Ok(true)
    }
}

async fn read_file(path: &Path) -> Result<Option<Keyring>, String> {
    let shown = path.display();
    match tokio::fs::read_to_string(path).await {
        Ok(json) => Keyring::parse(&json).map(Some).map_err(|problem| {
            format!("cannot use the keys in {shown}: {problem}; restore the file, or remove it to make new keys")
        }),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(format!("cannot read {shown}: {error}; check its owner and permissions")),
    }
}

/// Writes the whole file or nothing, readable by its owner alone.
pub(crate) async fn write_secret_file(
    path: &Path,
    json: String,
    replace: bool,
) -> Result<(), String> {
    let target = path.to_owned();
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
