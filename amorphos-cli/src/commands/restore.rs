//! `amorphos restore`. Nothing changes unless the backup is sound and this host can start on it. The
//! old database is kept.

use std::io::{self, IsTerminal};
use std::path::{self, Path, PathBuf};

use amorphos::store::{self, Store, sql};
use tempfile::{NamedTempFile, TempDir};

use super::arguments::ConfigFile;
use crate::config::Settings;
use crate::outcome::Outcome;
use crate::output::{printable, progress, say};
use crate::ownership::Ownership;
use crate::version::STORED_FORMAT;

#[derive(clap::Args)]
pub(crate) struct Restore {
    /// What `amorphos backup` wrote; `-` is standard input
    file: PathBuf,
    #[command(flatten)]
    config: ConfigFile,
}

impl Restore {
    pub(super) async fn run(self) -> Outcome {
        let settings = self.config.load()?;
        if settings.postgres.is_some() {
            return Err(
                "this host's data is in PostgreSQL; restore it with pg_restore or psql".into(),
            );
        }
        let folder = &settings.data_dir;
        let _ownership = Ownership::of(folder);
        let input = (self.file.as_os_str() == "-")
            .then(|| copy_input(folder))
            .transpose()?;
        let backup = input.as_ref().map_or(&*self.file, NamedTempFile::path);
        let bar = progress("checking the backup");
        try_out(backup, &settings).await?;
        let kept = match Store::restore_sqlite(folder, backup).await {
            Err(store::Error::InUse { .. }) => {
                let folder = folder.display();
                return Err(format!(
                    "{folder} is in use, so nothing was restored; stop the host first"
                )
                .into());
            }
            restored => restored?,
        };
        drop(bar);
        say!("restored the database in {}", folder.display())?;
        if let Some(kept) = kept {
            say!(
                "The one before is in {}; delete that once all is well.",
                kept.display()
            )?;
        }
        Ok(())
    }
}

/// Restores the backup to a folder of its own, to see whether the host would start on it.
async fn try_out(backup: &Path, settings: &Settings) -> Outcome {
    // On the database's own disk, even if `data-dir` is yet to be made.
    let data_dir = path::absolute(&settings.data_dir)?;
    let nearest = data_dir.ancestors().find(|folder| folder.exists());
    let trial = TempDir::with_prefix_in("restore-trial-", nearest.unwrap_or(&data_dir))?;
    Store::restore_sqlite(&trial, backup).await?;
    let store = Store::sqlite(&trial).await?;
    let outcome = check_fit(&store, settings).await;
    store.close().await;
    outcome
}

async fn check_fit(backup: &Store, settings: &Settings) -> Outcome {
    // Format 1 lacks the table, and belongs to the first host that starts on it.
    let table = sql("SELECT 1 FROM sqlite_schema WHERE name = 'amorphos_host'");
    if backup.fetch_optional(table).await?.is_none() {
        return Ok(());
    }
    let format = sql("SELECT MAX(version) FROM amorphos_schemas WHERE name = 'amorphos-host'");
    if backup.fetch_one(format).await?.get::<i64>(0)? > STORED_FORMAT.into() {
        let advice = "the backup was written by a newer version, so nothing was restored; \
            upgrade this program, or choose an earlier backup";
        return Err(advice.into());
    }
    let us = &settings.name;
    let formerly = settings.renamed_from.as_ref().unwrap_or(us);
    let other = sql("SELECT name FROM amorphos_host WHERE name NOT IN ($1, $2)");
    let other = other.bind(us.as_str()).bind(formerly.as_str());
    let Some(row) = backup.fetch_optional(other).await? else {
        return Ok(());
    };
    let owner = printable(&row.get::<String>(0)?);
    Err(format!(
        "the backup belongs to the host {owner}, so nothing was restored; choose a backup of {us}, \
         or, to rename that host, set `renamed-from = \"{owner}\"`"
    )
    .into())
}

/// The copy is made on the database's own disk, since a temporary folder may be too small.
fn copy_input(data_dir: &Path) -> Outcome<NamedTempFile> {
    if io::stdin().is_terminal() {
        return Err("a backup cannot be typed; give standard input from a file or a pipe".into());
    }
    let copy = || {
        let mut copy = NamedTempFile::with_prefix_in("standard-input-", data_dir)
            .or_else(|_| NamedTempFile::with_prefix("standard-input-"))?;
        io::copy(&mut io::stdin(), &mut copy).map(|_| copy)
    };
    Ok(copy().map_err(|error| format!("cannot take in the backup: {error}"))?)
}
