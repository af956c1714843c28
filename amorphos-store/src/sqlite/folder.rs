//! The data folder: its lock, and the checks made before SQLite may touch the file in it. A file
//! that is refused is left as it was.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Read, Write};
use std::path::{self, Path, PathBuf};

use tempfile::TempDir;

use crate::Error;

pub(crate) const FILE_NAME: &str = "amorphos.db";
pub(super) const LOG_NAME: &str = "amorphos.db-wal";
pub(super) const INDEX_NAME: &str = "amorphos.db-shm";
const MOVED_NAME: &str = "moved-to-postgres";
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

/// What the header of the database file says.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Found {
    Empty,
    /// It is a snapshot, or was closed cleanly, so no log is its own.
    Closed,
    InWalMode,
}

impl Folder {
    pub(super) fn open(dir: &Path) -> Result<Self, Error> {
        require_sqlite()?;
        // Readers open later, perhaps after the working directory has changed.
        let dir = path::absolute(dir).map_err(|error| Error::file("find", dir, error))?;
        create_folder(&dir)?;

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
        require_sqlite()?;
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
        self.file(FILE_NAME)
    }

    pub(super) fn file(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    /// Opens a file in the folder, which is created if need be.
    pub(super) fn create(&self, name: &str) -> Result<File, Error> {
        open_private(&self.file(name))
    }

    pub(super) fn subfolder(&self, name: &str) -> Result<PathBuf, Error> {
        let path = self.file(name);
        create_folder(&path)?;
        if let Ok(folder) = File::open(&path) {
            give_to_owner(&folder, &path);
        }
        Ok(path)
    }

    /// Puts the folder's list of files on the disk.
    pub(super) fn sync(&self) -> Result<(), Error> {
        sync_folder(&self.dir).map_err(|error| Error::file("sync", &self.dir, error))
    }

    pub(super) fn log_size(&self) -> u64 {
        fs::metadata(self.dir.join(LOG_NAME)).map_or(0, |log| log.len())
    }

    /// Creates the database file or checks that it is ours.
    ///
    /// The header is read here because SQLite may write to a file merely by opening and closing it.
    pub(super) fn prepare_database(&self) -> Result<Found, Error> {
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
            Ok(Found::Empty)
        } else if !header.starts_with(b"SQLite format 3\0") {
            Err(damaged("it is not a SQLite file"))
        } else if header.get(68..72) != Some(&APPLICATION_ID.to_be_bytes()) {
            Err(damaged(
                "it lacks the Amorphos mark, so another program may own it",
            ))
        } else if header.get(18..20) == Some(&[1, 1]) {
            Ok(Found::Closed)
        } else {
            Ok(Found::InWalMode)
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

/// Asked before a folder is touched, so that a build without SQLite leaves no file behind.
fn require_sqlite() -> Result<(), Error> {
    if cfg!(amorphos_no_sqlite) {
        return Err(Error::Other(
            "this program was built without SQLite; use PostgreSQL, or build it without \
             `--cfg amorphos_no_sqlite`"
                .into(),
        ));
    }
    Ok(())
}

pub(super) fn mark_moved(database: &Path, to: &str) -> Result<(), Error> {
    let path = database.with_file_name(MOVED_NAME);
    let mut mark = open_private(&path)?;
    let mut write = || {
        mark.set_len(0)?;
        writeln!(mark, "{to}")?;
        mark.sync_all()?;
        path.parent().map_or(Ok(()), sync_folder)
    };
    write().map_err(|error| Error::file("write", &path, error))
}

pub(crate) fn refuse_if_moved(dir: &Path) -> Result<(), Error> {
    let path = dir.join(MOVED_NAME);
    if !path.exists() {
        return Ok(());
    }
    let to = fs::read_to_string(&path).unwrap_or_else(|_| "PostgreSQL".to_owned());
    Err(Error::Other(format!(
        "the data in {} was moved to {}; set `store.url` to go on with it. To go back to the old \
         SQLite file on purpose, and lose what has happened since, delete {}",
        dir.display(),
        to.trim(),
        path.display()
    )))
}

pub(super) fn sync_folder(dir: &Path) -> io::Result<()> {
    match cfg!(unix) {
        true => File::open(dir)?.sync_all(),
        false => Ok(()),
    }
}

fn create_folder(dir: &Path) -> Result<(), Error> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    let created = builder.recursive(true).create(dir);
    created.map_err(|error| Error::file("create the folder", dir, error))
}

fn open_private(path: &Path) -> Result<File, Error> {
    let mut options = OpenOptions::new();
    options.read(true).write(true);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let opened = match options.clone().create_new(true).open(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            options.create(true).open(path)
        }
        created => created.inspect(|file| give_to_owner(file, path)),
    };
    opened.map_err(|error| Error::file("open", path, error))
}

/// What root creates in another user's folder must not lock that user out. SQLite does the same
/// for the files that it creates.
#[cfg_attr(not(unix), allow(unused_variables))]
fn give_to_owner(file: &File, path: &Path) {
    #[cfg(unix)]
    if let (Ok(made), Some(Ok(folder))) = (file.metadata(), path.parent().map(fs::metadata)) {
        use std::os::unix::fs::{MetadataExt, fchown};
        if made.uid() == 0 && folder.uid() != 0 {
            _ = fchown(file, Some(folder.uid()), Some(folder.gid()));
        }
    }
}
