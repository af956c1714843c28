//! A snapshot of the database in a file of its own, which appears whole and replaces nothing.

use std::io;
use std::path::{self, Path, PathBuf};

use tempfile::NamedTempFile;

use super::connection::Connection;
use super::folder::sync_folder;
use crate::{Error, sql};

pub(super) async fn write(mut connection: Connection, file: PathBuf) -> Result<(), Error> {
    let outcome = snapshot(&mut connection, &file).await;
    connection.close().await;
    outcome
}

async fn snapshot(connection: &mut Connection, file: &Path) -> Result<(), Error> {
    let failed = |error: io::Error| match error.kind() {
        io::ErrorKind::AlreadyExists => Error::Other(format!(
            "{} already exists; choose another name for the backup",
            file.display()
        )),
        _ => Error::file("write the backup", file, error),
    };
    if file.symlink_metadata().is_ok() {
        return Err(failed(io::ErrorKind::AlreadyExists.into()));
    }
    // Absolute, so that SQLite cannot take the name for a `file:` URI.
    let target = path::absolute(file).map_err(failed)?;
    let dir = target.parent().unwrap_or(&target);
    // Beside the target so that it can be renamed. tempfile creates it with mode 0600.
    let partial = NamedTempFile::with_prefix_in(".amorphos-backup-", dir).map_err(failed)?;
    let name = partial.path().to_str();
    let name = name.ok_or_else(|| failed(io::Error::other("the folder's name is not UTF-8")))?;

    match connection.run(sql("VACUUM INTO $1").bind(name)).await {
        Ok(_) => {}
        Err(Error::Full { detail, .. }) => {
            let place = file.display().to_string();
            return Err(Error::Full { place, detail });
        }
        Err(error) => return Err(error),
    }
    let published = tokio::task::spawn_blocking(move || publish(partial, &target)).await;
    published.map_err(|_| Error::Closed)?.map_err(failed)
}

fn publish(partial: NamedTempFile, target: &Path) -> io::Result<()> {
    partial.as_file().sync_all()?;
    partial.persist_noclobber(target)?;
    target.parent().map_or(Ok(()), sync_folder)
}
