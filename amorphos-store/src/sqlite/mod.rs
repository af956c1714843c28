//! The embedded database: one writer and a few readers on a file in a locked folder. Only the
//! writer changes the file.

mod backup;
mod connection;
mod dialect;
mod folder;
#[cfg_attr(amorphos_no_sqlite, path = "absent.rs")]
mod raw;
mod readers;
mod recovery;
mod restore;
mod shrink;
mod space;
mod worker;
mod writer;

use std::path::Path;
use std::sync::Arc;

use futures_util::future::BoxFuture;

pub(crate) use self::connection::Connection;
use self::connection::Source;
use self::folder::Folder;
pub(crate) use self::folder::{FILE_NAME, refuse_if_moved};
use self::readers::Readers;
pub(crate) use self::restore::restore;
use self::space::DiskSpace;
use self::writer::Writer;
pub(crate) use self::writer::{TO_SAVEPOINT, WritePermit};
use crate::completion::to_completion;
use crate::{Error, Query, Row};

pub(crate) struct Sqlite {
    source: Arc<Source>,
    space: Arc<DiskSpace>,
    readers: Readers,
    writer: Arc<Writer>,
}

impl Sqlite {
    pub(crate) async fn open(dir: &Path) -> Result<Self, Error> {
        Self::start(Folder::open(dir)?).await
    }

    pub(crate) async fn temporary() -> Result<Self, Error> {
        Self::start(Folder::temporary()?).await
    }

    fn start(folder: Folder) -> BoxFuture<'static, Result<Self, Error>> {
        Box::pin(async move {
            let source = Arc::new(Source::new(folder.database(), folder.is_temporary()));
            let space = Arc::new(DiskSpace::new(&folder)?);
            let connection = recovery::open(&folder, &source).await?;
            let writer = Writer::start(connection, folder, Arc::clone(&space)).await?;
            // This takes the reserve. A store without room opens all the same, to drain.
            _ = space.check(0);
            Ok(Self {
                readers: Readers::new(Arc::clone(&source)),
                writer,
                space,
                source,
            })
        })
    }

    pub(crate) fn check_room(&self, bytes: u64) -> Result<(), Error> {
        match self.readers.is_closed() {
            true => Err(Error::Closed),
            false => self.space.check(bytes),
        }
    }

    pub(crate) fn mark_moved_to(&self, place: &str) -> Result<(), Error> {
        folder::mark_moved(&self.source.path, place)
    }

    pub(crate) fn place(&self) -> &str {
        &self.source.place
    }

    pub(crate) fn read(&self, query: Query) -> BoxFuture<'_, Result<Vec<Row>, Error>> {
        Box::pin(self.readers.read(query))
    }

    pub(crate) fn begin(&self) -> BoxFuture<'_, Result<WritePermit, Error>> {
        Box::pin(self.writer.begin())
    }

    /// A read-only connection of the caller's own, so that long work does not tie up a reader.
    pub(crate) async fn own_reader(&self) -> Result<Connection, Error> {
        if self.readers.is_closed() {
            return Err(Error::Closed);
        }
        Connection::reader(&self.source).await
    }

    pub(crate) async fn backup(&self, file: &Path) -> Result<(), Error> {
        to_completion(backup::write(self.own_reader().await?, file.to_owned())).await
    }

    pub(crate) async fn close(&self) {
        // The writer goes last, because the last connection folds the log into the database.
        self.readers.close().await;
        self.writer.close().await;
    }
}
