//! Moves a stopped host from SQLite to PostgreSQL. No data is deleted.

use std::path::Path;

use amorphos_store::Store;

use super::database::SCHEMA;
use super::keys;
use super::owner::Owner;
use crate::base::StartError;
use crate::identity::{KeyFile, KeyStore, Keyring};

/// Copies the stopped SQLite host `name`, whose data is in `data_dir`, into the empty PostgreSQL
/// database at `url`: its keys and every table, those of service protocols included. The folder keeps
/// its data, and is marked so that no host starts on it by mistake. Returns each table with its number of rows.
pub async fn move_to_postgres(
    name: &amorphos_core::HostName,
    data_dir: &Path,
    url: &str,
) -> Result<Vec<(String, u64)>, StartError> {
    // Read first, so that damaged keys stop the move before anything is written.
    let keyring = KeyFile::in_folder(Some(data_dir))
        .load()
        .await
        .map_err(StartError::Identity)?;
    if keyring.is_none() && !Store::sqlite_exists(data_dir) {
        return Err(StartError::Config(format!(
            "{} holds no host; check `data-dir`",
            data_dir.display()
        )));
    }
    let source = Store::sqlite_even_if_moved(data_dir).await?;
    let copy = async {
        source.migrate(&SCHEMA).await?;
        let owner = Owner {
            name: name.clone(),
            renamed_from: None,
        };
        owner.claim(&source).await?;
        let target = Store::postgres(url).await?;
        let copied = source.copy_to(&target).await?;
        keys::insert(&target, name, &keyring.unwrap_or_else(Keyring::generate)).await?;
        source.mark_moved_to(&target)?;
        target.close().await;
        Ok(copied.into_iter().collect())
    };
    let outcome = copy.await;
    source.close().await;
    outcome
}
