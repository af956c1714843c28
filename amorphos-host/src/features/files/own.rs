//! This host's own files: their rows and their bytes, and the sweep that keeps the two in step.
//!
//! Bytes are deleted for two reasons only: their row says that the file has ended, or their marker
//! says that a `put` never finished. Bytes that the database merely does not know are left alone.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OnceCell, SetOnce};

use super::objects::Objects;
use super::settings::{Place, Settings};
use super::table::Table;
use crate::base::{Error, ErrorKind, StartError, clock};
use crate::rpc::{Engine, Setup};

const SWEEP_EVERY: Duration = Duration::from_secs(60);
/// In storage that replicas may share, only its age tells that a `put` was cut off.
pub(super) const LONGEST_PUT: Duration = clock::DAY;

pub(super) struct Own {
    pub(super) engine: Arc<Engine>,
    pub(super) table: Table,
    pub(super) file_bytes: u64,
    /// The files that this replica is putting now.
    pub(super) putting: Mutex<HashSet<String>>,
    objects: OnceCell<Objects>,
    folder: Option<PathBuf>,
    is_in_data_dir: bool,
}

impl Own {
    pub(super) fn new(setup: &Setup<'_>, settings: &Settings) -> Result<Self, StartError> {
        let config = setup.config;
        let (folder, objects) = match settings.location.as_ref().map(|given| &given.0) {
            None => (config.data_dir.as_ref().map(|dir| dir.join("files")), None),
            Some(Place::Folder(folder)) => (Some(folder.clone()), None),
            #[cfg(feature = "s3")]
            Some(Place::S3(url)) => {
                let objects = super::s3::objects(url, &config.trusted, settings.file_bytes);
                let objects = objects.map_err(|error| StartError::Config(error.to_string()))?;
                (None, Some(objects))
            }
        };
        Ok(Self {
            engine: setup.engine.clone(),
            table: Table {
                storage: setup.storage(),
                us: config.name.clone(),
                made: SetOnce::new(),
            },
            file_bytes: settings.file_bytes,
            putting: Mutex::default(),
            objects: OnceCell::new_with(objects),
            folder,
            is_in_data_dir: settings.location.is_none(),
        })
    }

    pub(super) async fn objects(&self) -> Result<&Objects, Error> {
        let open = async || {
            let problem = match &self.folder {
                _ if self.is_in_data_dir && self.engine.replicas.is_clustered() => {
                    "replicas must share their files; set `url` under [files], or `Config::files_at`"
                }
                None => "files need a folder; set `Config::data_dir` or `Config::files_at`",
                Some(folder) => return Objects::in_folder(folder),
            };
            Err(Error::new(ErrorKind::Unavailable, problem))
        };
        self.objects.get_or_try_init(open).await
    }

    /// Deletes a file that has ended. The row goes last, so that a failure is tried again.
    pub(super) async fn purge(&self, id: &str) -> Result<(), Error> {
        self.objects().await?.delete(id).await?;
        self.table.delete(id).await.map(drop)
    }

    /// Ends a `put`, however it went: the bytes stay only if the row was committed.
    pub(super) async fn settle(&self, id: &str, may_have_row: bool) -> Result<(), Error> {
        let objects = self.objects().await?;
        if !(may_have_row && self.table.was_committed(id).await?) {
            objects.delete(id).await?;
        }
        objects.unmark(id).await
    }

    /// Does nothing until the host has had a file.
    pub(super) async fn sweep_for_ever(self: Arc<Self>) {
        if matches!(self.table.existing().await, Ok(None)) {
            self.table.made.wait().await;
        }
        loop {
            if let Err(error) = self.sweep().await {
                tracing::warn!(%error, "cannot delete the files that have ended");
            }
            tokio::time::sleep(SWEEP_EVERY).await;
        }
    }

    async fn sweep(&self) -> Result<(), Error> {
        if self.table.existing().await?.is_none() {
            return Ok(());
        }
        while let ended @ [_, ..] = &self.table.ended().await?[..] {
            for file in ended {
                self.purge(&file.reference.id).await?;
            }
        }
        let long_ago = clock::seconds() - 2 * LONGEST_PUT.as_secs().cast_signed();
        for (id, began) in self.objects().await?.marked().await? {
            let is_cut_off = self.is_in_data_dir || began < long_ago;
            if is_cut_off && !self.putting.lock().contains(&id) {
                self.settle(&id, true).await?;
            }
        }
        Ok(())
    }
}
