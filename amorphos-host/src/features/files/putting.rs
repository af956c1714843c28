//! Putting a file: first its marker, then its bytes, and then its row. However that ends, even in a
//! crash, either the file exists whole or its bytes are deleted.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::HostPattern;
use amorphos_store::Transaction;
use aws_lc_rs::digest::{Context as Hasher, SHA256};
use bytes::BytesMut;
use futures_util::future::BoxFuture;
use object_store::buffered::BufWriter;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::time::Instant;

use super::objects::{CHUNK_BYTES, unusable};
use super::own::{LONGEST_PUT, Own};
use super::reference::Reference;
use super::settings::check_size;
use crate::base::{Error, ErrorKind, ids, opaque_debug};
use crate::rpc::refuse_inside_transaction;
use crate::storage;

const LABEL_BYTES: usize = 255;
const MOST_READERS: usize = 1000;

/// A file that is stored when this is awaited, which gives its reference.
#[must_use = "a file is stored only when this is awaited"]
pub struct Put<'a> {
    own: Arc<Own>,
    source: Source<'a>,
    name: Option<String>,
    media_type: Option<String>,
    readers: Result<Vec<HostPattern>, Error>,
    keep: Option<Duration>,
}

/// A file whose bytes are stored, but which does not exist yet. Dropping it deletes them.
#[must_use = "the file exists only once `within` has added it to a transaction that commits"]
pub struct Staged {
    reference: Reference,
    readers: Vec<HostPattern>,
    keep: Option<Duration>,
    unfinished: Unfinished,
}

type Source<'a> = Pin<Box<dyn AsyncRead + Send + 'a>>;

opaque_debug!(Staged);

impl fmt::Debug for Put<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Put").finish_non_exhaustive()
    }
}

pub(super) fn parse_readers(
    patterns: impl IntoIterator<Item = impl AsRef<str>>,
) -> Result<Vec<HostPattern>, Error> {
    let readers = patterns.into_iter().map(|text| text.as_ref().parse());
    let readers: Vec<_> = readers.collect::<Result<_, _>>()?;
    if readers.len() > MOST_READERS {
        let message = format!("a file has at most {MOST_READERS} patterns of readers");
        return Err(Error::new(ErrorKind::TooLarge, message));
    }
    Ok(readers)
}

impl<'a> Put<'a> {
    pub(super) fn new(own: Arc<Own>, source: Source<'a>) -> Self {
        Self {
            own,
            source,
            name: None,
            media_type: None,
            readers: Ok(Vec::new()),
            keep: None,
        }
    }

    /// A name for readers to show, of up to 255 bytes.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// The media type, such as `image/png`, of up to 255 bytes.
    pub fn media_type(mut self, media_type: impl Into<String>) -> Self {
        self.media_type = Some(media_type.into());
        self
    }

    /// The hosts that may read it, as [patterns](amorphos_core::HostList). By default no other host may.
    pub fn allow(mut self, patterns: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.readers = parse_readers(patterns);
        self
    }

    /// Has the file be removed after this time. By default it stays.
    pub fn keep(mut self, time: Duration) -> Self {
        self.keep = Some(time);
        self
    }

    /// Stores only the bytes, for a file that is to exist only if a transaction commits. Do this
    /// before the transaction begins, since it takes as long as the reader does.
    pub async fn stage(self) -> Result<Staged, Error> {
        refuse_inside_transaction("put a file", "`stage` it first")?;
        let (own, readers) = (self.own, self.readers?);
        let mut labels = self.name.iter().chain(&self.media_type);
        if labels.any(|label| label.len() > LABEL_BYTES) {
            let message = format!("a file's name and type have at most {LABEL_BYTES} bytes each");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        if self.keep == Some(Duration::ZERO) {
            let message = "the time to keep a file must be more than 0";
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        let objects = own.objects().await?;
        own.table.make().await?;
        let mut unfinished = Unfinished::new(&own);
        objects.mark(&unfinished.id).await?;
        let writer = unfinished.writer.insert(objects.writer(&unfinished.id));
        let (sha256, bytes) = copy(self.source, writer, own.file_bytes).await?;
        // In a task, so that nothing is cleared away while the last write is still going on.
        let unfinished = tokio::spawn(unfinished.close()).await.map_err(unusable)??;
        let reference = Reference {
            host: own.engine.name.clone(),
            id: unfinished.id.clone(),
            sha256,
            bytes,
            media_type: self.media_type,
            name: self.name,
        };
        Ok(Staged {
            reference,
            readers,
            keep: self.keep,
            unfinished,
        })
    }
}

/// Gives the hash and the length.
async fn copy(
    mut source: Source<'_>,
    writer: &mut BufWriter,
    most: u64,
) -> Result<(String, u64), Error> {
    let unreadable = |error| {
        let message = format!("the file could not be read to its end: {error}");
        Error::new(ErrorKind::Invalid, message)
    };
    let (mut hasher, mut bytes, mut buffer) = (Hasher::new(&SHA256), 0, BytesMut::new());
    loop {
        if buffer.capacity() == 0 {
            buffer.reserve(CHUNK_BYTES);
        }
        if source.read_buf(&mut buffer).await.map_err(unreadable)? == 0 {
            return Ok((ids::hex(hasher.finish().as_ref()), bytes));
        }
        bytes += buffer.len() as u64;
        check_size(bytes, most)?;
        hasher.update(&buffer);
        let written = writer.put(buffer.split().freeze()).await;
        written.map_err(unusable)?;
    }
}

impl<'a> IntoFuture for Put<'a> {
    type Output = Result<Reference, Error>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let mut staged = self.stage().await?;
            let own = staged.unfinished.own.clone();
            let mut transaction = own.table.storage.begin().await?;
            staged.insert(&mut transaction).await?;
            storage::commit(transaction).await?;
            // If this fails, it is tried again when `staged` is dropped.
            let unmarked = own.objects().await?.unmark(&staged.reference.id).await;
            staged.unfinished.is_settled = unmarked.is_ok();
            Ok(staged.reference)
        })
    }
}

impl Staged {
    /// The reference that the file will have.
    pub fn reference(&self) -> &Reference {
        &self.reference
    }

    /// Has the file exist once `transaction` commits. The transaction must be on the host's own store.
    pub async fn within(mut self, transaction: &mut Transaction) -> Result<Reference, Error> {
        self.insert(transaction).await?;
        // A transaction that is rolled back drops this too.
        transaction.after_commit(move || drop(self.unfinished));
        Ok(self.reference)
    }

    async fn insert(&mut self, transaction: &mut Transaction) -> Result<(), Error> {
        if self.unfinished.began.elapsed() > LONGEST_PUT {
            let message = "a file must be put within a day; put it again";
            return Err(Error::new(ErrorKind::TimedOut, message));
        }
        self.unfinished.may_have_row = true;
        let table = &self.unfinished.own.table;
        let inserted = table.insert(transaction, &self.reference, &self.readers, self.keep);
        inserted.await
    }
}

/// A `put` that is under way. Dropping it has the `put` settled.
struct Unfinished {
    own: Arc<Own>,
    id: String,
    began: Instant,
    writer: Option<BufWriter>,
    may_have_row: bool,
    is_settled: bool,
}

impl Unfinished {
    fn new(own: &Arc<Own>) -> Self {
        let id = ids::hex(&ids::random::<16>());
        own.putting.lock().insert(id.clone());
        Self {
            own: own.clone(),
            id,
            began: Instant::now(),
            writer: None,
            may_have_row: false,
            is_settled: false,
        }
    }

    async fn close(mut self) -> Result<Self, Error> {
        if let Some(mut writer) = self.writer.take() {
            writer.shutdown().await.map_err(unusable)?;
        }
        Ok(self)
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        self.own.putting.lock().remove(&self.id);
        if self.is_settled {
            return;
        }
        let (own, id) = (self.own.clone(), self.id.clone());
        let (writer, may_have_row) = (self.writer.take(), self.may_have_row);
        self.own.engine.tasks.spawn(async move {
            if let Some(mut writer) = writer {
                _ = writer.abort().await;
            }
            if let Err(error) = own.settle(&id, may_have_row).await {
                tracing::debug!(%error, "a put is left for the sweep to settle");
            }
        });
    }
}
