//! Putting a backup in the database's place. The backup is checked first, what it replaces is kept,
//! and a crash on the way leaves the old database, the new one, or a folder that refuses to open.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use super::connection::Source;
use super::folder::{FILE_NAME, Folder, INDEX_NAME, LOG_NAME};
use super::recovery;
use crate::Error;

/// Always the same folder, so that what a crash leaves there goes with the next restore.
const STAGING: &str = "restore-in-progress";

pub(crate) async fn restore(dir: PathBuf, backup: PathBuf) -> Result<Option<PathBuf>, Error> {
    let folder = Folder::open(&dir)?;
    let staging = folder.file(STAGING);
    _ = fs::remove_dir_all(&staging);
    let outcome =
        async { swap(&folder, &stage(&folder.subfolder(STAGING)?, &backup).await?) }.await;
    _ = fs::remove_dir_all(&staging);
    outcome
}

/// Makes one whole, closed file of the backup and of any log that it has.
async fn stage(staging: &Path, backup: &Path) -> Result<PathBuf, Error> {
    let folder = Folder::open(staging)?;
    let failed = |error| Error::file("copy the backup", backup, error);
    let mut log = backup.as_os_str().to_owned();
    log.push("-wal");
    let mut copies = vec![(
        File::open(backup).map_err(failed)?,
        folder.create(FILE_NAME)?,
    )];
    match File::open(log) {
        Ok(log) => copies.insert(0, (log, folder.create(LOG_NAME)?)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        Err(error) => return Err(failed(error)),
    }
    let copied = tokio::task::spawn_blocking(|| {
        copies.into_iter().try_fold(0, |_, (mut from, mut to)| {
            let size = io::copy(&mut from, &mut to)?;
            to.sync_all().map(|()| size)
        })
    });
    let unusable = |detail: &str| {
        Error::Other(format!(
            "{} is not a usable backup ({detail}), so nothing was restored; choose another",
            backup.display()
        ))
    };
    if copied.await.map_err(|_| Error::Closed)?.map_err(failed)? == 0 {
        return Err(unusable("it is empty"));
    }

    let source = Arc::new(Source::new(folder.database(), false));
    let check = async {
        let writer = recovery::open(&folder, &source).await?;
        let checked = recovery::check_integrity(&source).await;
        recovery::close(&folder, writer).await;
        checked
    };
    match check.await {
        Ok(()) if folder.log_size() == 0 => Ok(folder.database()),
        Ok(()) => Err(failed(io::ErrorKind::StorageFull.into())),
        Err(Error::Damaged { detail, .. } | Error::Other(detail)) => Err(unusable(&detail)),
        Err(error) => Err(error),
    }
}

fn swap(folder: &Folder, staged: &Path) -> Result<Option<PathBuf>, Error> {
    let mut old = vec![FILE_NAME, LOG_NAME];
    old.retain(|name| folder.file(name).exists());
    let mut kept = None;
    if !old.is_empty() {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let aside = folder.subfolder(&format!("before-restore-{}", now.as_millis()))?;
        for name in old {
            // A link, since a folder that lacks its database for a moment would start afresh.
            let (from, to) = (folder.file(name), aside.join(name));
            let linked = fs::hard_link(&from, &to).or_else(|_| fs::copy(&from, &to).map(drop));
            linked.map_err(|error| Error::file("keep", &from, error))?;
        }
        kept = Some(aside);
    }
    let database = folder.database();
    fs::rename(staged, &database).map_err(|error| Error::file("replace", &database, error))?;
    // A journal is left by a tool that was killed while it changed the closed file.
    for path in [LOG_NAME, INDEX_NAME, "amorphos.db-journal"].map(|name| folder.file(name)) {
        if path.exists() {
            fs::remove_file(&path).map_err(|error| Error::file("remove", &path, error))?;
        }
    }
    folder.sync()?;
    Ok(kept)
}
