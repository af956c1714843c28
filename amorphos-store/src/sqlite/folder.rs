//! The data folder: its lock, and the checks made before SQLite may touch the file in it. A file
//! that is refused is left as it was.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::Read;
use std::path::{self, Path, PathBuf};

use tempfile::TempDir;

use crate::Error;

pub(crate) const FILE_NAME: &str = "amorphos.db";
const LOG_NAME: &str = "amorphos.db-wal";
const LOCK_NAME: &str = "amorphos.lock";

/// Marks a SQLite file as ours, in the header field that SQLite keeps for the purpose.
pub(super) const APPLICATION_ID: i32 = i32::from_be_bytes(*b"Amor");

pub(super) struct Folder {
    dir: PathBuf,
    claim: Claim,
}

enum Claim {
    Locked(File),
    Temporary { _deleted_on_drop: TempDir },
}

impl Folder {
    pub(super) fn open(dir: &Path) -> Result<Self, Error> {
        // Readers open later, perhaps after the working directory has changed.
        let dir = path::absolute(dir).map_err(|error| Error::file("find", dir, error))?;
        let mut builder = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        let created = builder.recursive(true).create(&dir);
        created.map_err(|error| Error::file("create the folder", &dir, error))?;

        let path = dir.join(LOCK_NAME);
        let lock = open_private(&path)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self {
                dir,
                claim: Claim::Locked(lock),
            }),
            Err(TryLockError::WouldBlock) => Err(Error::InUse { dir }),
            Err(TryLockError::Error(error)) => Err(Error::file("lock", &path, error)),
        }
    }

    pub(super) fn temporary() -> Result<Self, Error> {
        let dir = TempDir::with_prefix("amorphos-")
            .map_err(|error| Error::file("create a folder in", &std::env::temp_dir(), error))?;
        Ok(Self {
            dir: dir.path().to_owned(),
            claim: Claim::Temporary {
                _deleted_on_drop: dir,
            },
        })
    }

    pub(super) fn is_temporary(&self) -> bool {
        matches!(self.claim, Claim::Temporary { .. })
    }

    pub(super) fn database(&self) -> PathBuf {
        self.dir.join(FILE_NAME)
    }

    pub(super) fn log_size(&self) -> u64 {
        fs::metadata(self.dir.join(LOG_NAME)).map_or(0, |log| log.len())
    }

    /// Creates the database file or checks that it is ours, and tells whether it is still empty.
    ///
    /// The header is read here because SQLite may write to a file merely by opening and closing it.
    pub(super) fn prepare_database(&self) -> Result<bool, Error> {
        let path = self.database();
        let damaged = |detail: &str| Error::Damaged {
            place: path.display().to_string(),
            detail: detail.to_owned(),
        };
        if self.log_size() > 0 && !fs::metadata(&path).is_ok_and(|file| file.len() > 0) {
            return Err(damaged(&format!(
                "it is empty or missing, yet {LOG_NAME} is not"
            )));
        }
        let mut header = Vec::new();
        let read = open_private(&path)?.take(100).read_to_end(&mut header);
        read.map_err(|error| Error::file("read", &path, error))?;
        if header.is_empty() {
            Ok(true)
        } else if !header.starts_with(b"SQLite format 3\0") {
            Err(damaged("it is not a SQLite file"))
        } else if header.get(68..72) != Some(&APPLICATION_ID.to_be_bytes()) {
            Err(damaged(
                "it lacks the Amorphos mark, so another program may own it",
            ))
        } else {
            Ok(false)
        }
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Closing is not enough: a child between fork and exec shares the file, and so the lock.
        if let Claim::Locked(lock) = &self.claim {
            let _ = lock.unlock();
        }
    }
}

fn open_private(path: &Path) -> Result<File, Error> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).truncate(false);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
        .open(path)
        .map_err(|error| Error::file("open", path, error))
}
