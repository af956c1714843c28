//! Opening and closing the database so that a log is replayed only into the file it was written for.
//!
//! SQLite replays whatever log lies beside a file, which ruins a backup copied there after a kill.
//! A snapshot's header says that it has no log, and closing makes the database's say the same, so
//! either is recognised. Any other file that changed after its log is checked before it is written.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::sync::Arc;

use super::connection::{Connection, Source};
use super::folder::{Folder, Found, LOG_NAME};
use crate::{Error, sql};

/// Where the header has two bytes that are 1 for a file with no log, and 2 in WAL mode.
const MODE_OFFSET: u64 = 18;

/// Opens the one connection that writes. A refusal leaves the file and its log as they were.
pub(super) async fn open(folder: &Folder, source: &Arc<Source>) -> Result<Connection, Error> {
    let found = folder.prepare_database()?;
    let has_log = folder.log_size() > 0;
    match found {
        Found::Closed if has_log => return Err(foreign_log(source, "it was replaced")),
        Found::Closed => set_mode(folder, 2)?,
        Found::InWalMode if has_log && changed_after_its_log(folder) => {
            match check_integrity(source).await {
                Err(Error::Damaged { detail, .. }) => return Err(foreign_log(source, &detail)),
                outcome => outcome?,
            }
        }
        Found::Empty | Found::InWalMode => {}
    }
    let opened = Connection::writer(source, found == Found::Empty).await;
    if opened.is_err() && found == Found::Closed && folder.log_size() == 0 {
        set_mode(folder, 1)?;
    }
    opened
}

/// Closes the connection that writes, which folds the log into the file if it is the last.
pub(super) async fn close(folder: &Folder, writer: Connection) {
    writer.close().await;
    if folder.is_temporary() || folder.file(LOG_NAME).exists() {
        return;
    }
    // The log's removal must reach the disk before the header that denies it.
    if let Err(error) = folder.sync().and_then(|()| set_mode(folder, 1)) {
        tracing::warn!(%error, "cannot mark the database as closed");
    }
}

/// Reads the whole database, with its log, and writes to neither.
pub(super) async fn check_integrity(source: &Arc<Source>) -> Result<(), Error> {
    let mut reader = Connection::reader(source).await?;
    let verdict = reader.run(sql("PRAGMA integrity_check(1)")).await;
    reader.close().await;
    match verdict?.one()?.get::<String>(0)? {
        verdict if verdict == "ok" => Ok(()),
        verdict => Err(Error::Damaged {
            place: source.place.clone(),
            detail: verdict.replace('\n', " "),
        }),
    }
}

/// True after a kill only if a checkpoint came last, so most starts skip the check.
fn changed_after_its_log(folder: &Folder) -> bool {
    #[cfg(unix)]
    if let (Ok(file), Ok(log)) = (
        fs::metadata(folder.database()),
        fs::metadata(folder.file(LOG_NAME)),
    ) {
        use std::os::unix::fs::MetadataExt;
        // Unlike the time of modification, a copy cannot bring its `ctime` along.
        return (file.ctime(), file.ctime_nsec()) >= (log.mtime(), log.mtime_nsec());
    }
    true
}

/// SQLite's own switch of mode needs room for a journal, which a full disk lacks. No connection
/// may be open.
fn set_mode(folder: &Folder, mode: u8) -> Result<(), Error> {
    let path = folder.database();
    let write = || -> io::Result<()> {
        let mut file = File::options().write(true).open(&path)?;
        file.seek(SeekFrom::Start(MODE_OFFSET))?;
        file.write_all(&[mode, mode])?;
        file.sync_data()
    };
    write().map_err(|error| Error::file("write", &path, error))
}

fn foreign_log(source: &Source, detail: &str) -> Error {
    Error::Other(format!(
        "{} does not belong with the log {LOG_NAME} beside it ({detail}), and neither was changed; \
         run `amorphos restore FILE` with a backup, or, if this file is the backup that you want, \
         delete {LOG_NAME} and amorphos.db-shm",
        source.place
    ))
}
