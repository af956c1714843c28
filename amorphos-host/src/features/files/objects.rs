//! The bytes of this host's own files, in a folder or in S3.
//!
//! The file `abcd…` is the object `ab/abcd…`. While it is being put there is also an empty object
//! `unfinished/abcd…`, its marker. Markers are kept here and not in the database, so that restoring an
//! old database cannot make a finished file look unfinished.

use std::fmt::Display;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use object_store::buffered::BufWriter;
use object_store::local::LocalFileSystem;
use object_store::path::Path as Key;
use object_store::{GetOptions, GetResultPayload, ObjectStore, ObjectStoreExt};
use tokio::task::spawn_blocking;

use super::reference::Reference;
use super::wire::missing_bytes;
use crate::base::{Error, ErrorKind};

const MARKERS: &str = "unfinished";
/// How much is read or written at a time.
pub(super) const CHUNK_BYTES: usize = 256 << 10;

pub(super) type Chunks = BoxStream<'static, Result<Bytes, Error>>;

pub(super) struct Objects {
    pub(super) store: Arc<dyn ObjectStore>,
    /// `None` for S3.
    pub(super) folder: Option<PathBuf>,
    /// The size of the parts that a file is written in.
    pub(super) part_bytes: usize,
}

pub(super) fn unusable(error: impl Display) -> Error {
    let message = format!("cannot use the storage for files: {error}");
    Error::new(ErrorKind::Unavailable, message)
}

/// Makes a folder that only this user can enter.
pub(super) fn make_private(folder: &Path) -> io::Result<()> {
    let mut builder = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)
}

fn key(id: &str) -> Key {
    Key::from_iter([id.get(..2).unwrap_or(id), id])
}

fn marker(id: &str) -> Key {
    Key::from_iter([MARKERS, id])
}

impl Objects {
    pub(super) fn in_folder(folder: &Path) -> Result<Self, Error> {
        make_private(folder).map_err(|error| unusable(format!("{}: {error}", folder.display())))?;
        let store = LocalFileSystem::new_with_prefix(folder).map_err(unusable)?;
        Ok(Self {
            store: Arc::new(store.with_fsync(true)),
            folder: Some(folder.to_owned()),
            part_bytes: 4 * CHUNK_BYTES,
        })
    }

    pub(super) fn writer(&self, id: &str) -> BufWriter {
        BufWriter::with_capacity(self.store.clone(), key(id), self.part_bytes)
            .with_max_concurrency(2)
    }

    /// `range` must lie within the file.
    pub(super) async fn read(&self, file: &Reference, range: Range<u64>) -> Result<Chunks, Error> {
        let part = (range != (0..file.bytes)).then(|| range.clone());
        let options = GetOptions::new().with_range(part);
        let object = match self.store.get_opts(&key(&file.id), options).await {
            Ok(object) if object.meta.size == file.bytes => object,
            Ok(_) | Err(object_store::Error::NotFound { .. }) => {
                tracing::warn!(id = file.id, "a file's bytes are missing; restore them");
                return Err(missing_bytes());
            }
            Err(error) => return Err(unusable(error)),
        };
        Ok(match object.payload {
            GetResultPayload::Stream(chunks) => chunks.map_err(unusable).boxed(),
            // `object_store` would read it 8 KiB at a time.
            GetResultPayload::File(mut opened, _) => {
                let start = SeekFrom::Start(range.start);
                opened.seek(start).map_err(unusable)?;
                let rest = opened.take(range.end - range.start);
                let chunks = stream::try_unfold(rest, next_chunk);
                chunks.map_err(unusable).boxed()
            }
        })
    }

    pub(super) async fn delete(&self, id: &str) -> Result<(), Error> {
        if let Some(folder) = &self.folder {
            // What `object_store` was writing when its process died. It has no way to delete that.
            _ = tokio::fs::remove_file(folder.join(format!("{}#1", key(id)))).await;
        }
        self.delete_key(key(id)).await
    }

    async fn delete_key(&self, key: Key) -> Result<(), Error> {
        match self.store.delete(&key).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(unusable(error)),
        }
    }

    pub(super) async fn mark(&self, id: &str) -> Result<(), Error> {
        let marked = self.store.put(&marker(id), Bytes::new().into()).await;
        marked.map(drop).map_err(unusable)
    }

    pub(super) async fn unmark(&self, id: &str) -> Result<(), Error> {
        self.delete_key(marker(id)).await
    }

    /// The files that have a marker, each with the Unix time at which its `put` began.
    pub(super) async fn marked(&self) -> Result<Vec<(String, i64)>, Error> {
        let markers = self.store.list(Some(&MARKERS.into())).map_ok(|marker| {
            let id = marker.location.filename().unwrap_or_default();
            (id.to_owned(), marker.last_modified.timestamp())
        });
        markers.try_collect().await.map_err(unusable)
    }
}

type Rest = io::Take<std::fs::File>;

async fn next_chunk(mut rest: Rest) -> io::Result<Option<(Bytes, Rest)>> {
    let length = rest.limit().min(CHUNK_BYTES as u64) as usize;
    if length == 0 {
        return Ok(None);
    }
    let read = move || {
        let mut chunk = vec![0; length];
        rest.read_exact(&mut chunk)?;
        Ok(Some((chunk.into(), rest)))
    };
    spawn_blocking(read).await?
}
