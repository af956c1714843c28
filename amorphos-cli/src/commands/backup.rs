//! `amorphos backup`. The file appears whole or not at all, and replaces nothing.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use amorphos::store::{self, Store};
use indicatif::ProgressBar;
use reqwest::Method;

use super::arguments::ConfigFile;
use crate::admin::Client;
use crate::config::Settings;
use crate::outcome::Outcome;
use crate::output::{progress, restyle, say};
use crate::ownership::Ownership;

#[derive(clap::Args)]
pub(crate) struct Backup {
    /// The file to write, which must not exist; `-` is standard output
    file: PathBuf,
    #[command(flatten)]
    config: ConfigFile,
}

impl Backup {
    pub(super) async fn run(self) -> Outcome {
        let (settings, file) = (self.config.load()?, self.file.display());
        if settings.postgres.is_some() {
            return Err("this host's data is in PostgreSQL; back it up with pg_dump".into());
        }
        if !Store::sqlite_exists(&settings.data_dir) {
            let folder = settings.data_dir.display();
            return Err(format!(
                "found no database in {folder}; check `data-dir`, and that this user may read it"
            )
            .into());
        }
        let to_output = self.file.as_os_str() == "-";
        if to_output && io::stdout().is_terminal() {
            return Err("a backup is not text; send standard output to a file or a pipe".into());
        }
        if !to_output && self.file.symlink_metadata().is_ok() {
            return Err(
                format!("{file} already exists; choose another name for the backup").into(),
            );
        }
        let bar = progress("taking a snapshot");
        let ownership = Ownership::of(&settings.data_dir);
        let opened = Store::sqlite(&settings.data_dir).await;
        drop(ownership);
        match opened {
            Ok(store) => {
                let written = match to_output {
                    true => print(&store, &settings.data_dir).await,
                    false => store.backup(&self.file).await.map_err(Into::into),
                };
                store.close().await;
                written?;
            }
            Err(store::Error::InUse { .. }) if to_output => {
                fetch(&settings, &bar, &mut io::stdout()).await?;
            }
            Err(store::Error::InUse { .. }) => {
                let fetched = fetch_to_file(&settings, &bar, &self.file).await;
                fetched.map_err(|error| format!("cannot write {file}: {error}"))?;
            }
            Err(error) => return Err(error.into()),
        }
        drop(bar);
        match to_output {
            true => Ok(io::stdout().flush()?),
            false => Ok(say!("wrote {file}, {} bytes", self.file.metadata()?.len())?),
        }
    }
}

/// Writes a snapshot to standard output, by way of `data_dir`: a temporary folder may be too small.
async fn print(store: &Store, data_dir: &Path) -> Outcome {
    let folder = tempfile::TempDir::with_prefix_in("backup-", data_dir)?;
    let path = folder.path().join("amorphos.db");
    store.backup(&path).await?;
    let mut snapshot = File::open(path)?;
    // The open file outlives its name.
    drop(folder);
    io::copy(&mut snapshot, &mut io::stdout())?;
    Ok(())
}

async fn fetch_to_file(settings: &Settings, bar: &ProgressBar, file: &Path) -> Outcome {
    let target = path::absolute(file)?;
    let folder = target.parent().unwrap_or(&target);
    let mut partial = tempfile::NamedTempFile::with_prefix_in(".amorphos-backup-", folder)?;
    fetch(settings, bar, &mut partial).await?;
    partial.as_file().sync_all()?;
    partial.persist_noclobber(&target)?;
    #[cfg(unix)]
    File::open(folder)?.sync_all()?;
    Ok(())
}

/// Gets the snapshot from the daemon.
async fn fetch(settings: &Settings, bar: &ProgressBar, out: &mut impl Write) -> Outcome {
    // The reader sets the pace, and may be at the end of a slow link.
    let client = Client::new(settings)?.allowing(Duration::from_secs(24 * 3600));
    let request = client.request(Method::POST, "/v1/backup");
    let mut response = client.send(request).await?;
    bar.set_length(response.content_length().unwrap_or(0));
    restyle(bar, "{bar:30} {bytes} of {total_bytes}");
    while let Some(chunk) = response.chunk().await? {
        out.write_all(&chunk)?;
        bar.inc(chunk.len() as u64);
    }
    Ok(())
}
