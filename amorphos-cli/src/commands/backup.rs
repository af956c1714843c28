//! `amorphos backup`. The file appears whole or not at all, and replaces nothing.

use std::io::Write;
use std::path::{self, PathBuf};
use std::time::Duration;

use amorphos::store::{self, Store};
use indicatif::ProgressBar;
use reqwest::Method;

use super::arguments::ConfigFile;
use crate::admin::Client;
use crate::config::Settings;
use crate::outcome::Outcome;
use crate::output::{progress, restyle, say};

#[derive(clap::Args)]
pub(crate) struct Backup {
    /// The file to write, which must not exist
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
        if self.file.symlink_metadata().is_ok() {
            return Err(
                format!("{file} already exists; choose another name for the backup").into(),
            );
        }
        let bar = progress("taking a snapshot");
        match Store::sqlite(&settings.data_dir).await {
            Ok(store) => {
                let written = store.backup(&self.file).await;
                store.close().await;
                written?;
            }
            Err(store::Error::InUse { .. }) => {
                let fetched = self.fetch(&settings, &bar).await;
                fetched.map_err(|error| format!("cannot write {file}: {error}"))?;
            }
            Err(error) => return Err(error.into()),
        }
        drop(bar);
        Ok(say!("wrote {file}, {} bytes", self.file.metadata()?.len())?)
    }

    /// Gets the snapshot from the daemon. The file appears whole or not at all.
    async fn fetch(&self, settings: &Settings, bar: &ProgressBar) -> Outcome {
        let target = path::absolute(&self.file)?;
        let folder = target.parent().unwrap_or(&target);
        let mut partial = tempfile::NamedTempFile::with_prefix_in(".amorphos-backup-", folder)?;
        let client = Client::new(settings)?.allowing(Duration::from_secs(3600));
        let request = client.request(Method::POST, "/v1/backup");
        let mut response = client.send(request).await?;
        bar.set_length(response.content_length().unwrap_or(0));
        restyle(bar, "{bar:30} {bytes} of {total_bytes}");
        while let Some(chunk) = response.chunk().await? {
            partial.write_all(&chunk)?;
            bar.inc(chunk.len() as u64);
        }
        partial.as_file().sync_all()?;
        partial.persist_noclobber(&target)?;
        #[cfg(unix)]
        std::fs::File::open(folder)?.sync_all()?;
        Ok(())
    }
}
