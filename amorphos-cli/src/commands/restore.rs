//! `amorphos restore`. Nothing changes unless the backup is sound, and the old database is kept.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use amorphos::store::{self, Store};
use tempfile::NamedTempFile;

use super::arguments::ConfigFile;
use crate::outcome::Outcome;
use crate::output::{progress, say};
use crate::ownership::Ownership;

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
