//! What an application does with files.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, ReadBuf};

use super::cache::Claim;
use super::fetching::Fetcher;
use super::own::Own;
use super::putting::{Put, parse_readers};
use super::reference::Reference;
use super::serving::Server;
use super::settings::check_size;
use super::table::StoredFile;
use crate::base::Error;
use crate::rpc::{Host, refuse_inside_transaction};

/// A host's own files, and its way to those of other hosts.
#[derive(Clone, Debug)]
pub struct Files(Host);

/// The bytes of a file that has arrived whole, and fits its reference.
#[derive(Debug)]
pub struct Reader(tokio::fs::File);

/// What this replica has done with files since it started.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FileStats {
    /// Bytes sent to other hosts.
    pub sent_bytes: u64,
    /// Bytes fetched from other hosts.
    pub fetched_bytes: u64,
    /// Bytes in the cache. They are counted from the first [`get`](Files::get).
    pub cache_bytes: u64,
    /// Downloads that other hosts are making now.
    pub downloads: usize,
    /// The files that are being fetched now.
    pub fetches: Vec<Fetch>,
}

/// How far a file has come.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fetch {
    /// The file.
    pub file: Reference,
    /// How many of its bytes are here.
    pub fetched_bytes: u64,
}

impl Host {
    /// Puts and gets [files](crate::files).
    pub fn files(&self) -> Files {
        Files(self.clone())
    }
}

impl Files {
    fn own(&self) -> &Arc<Own> {
        &Server::of(&self.0).own
    }

    /// Stores all that `source` gives as a new file.
    pub fn put<'a>(&self, source: impl AsyncRead + Send + 'a) -> Put<'a> {
        Put::new(self.own().clone(), Box::pin(source))
    }

    /// Refuses a file of this size as [`put`](Self::put) would, without reading it first.
    pub fn check_size(&self, bytes: u64) -> Result<(), Error> {
        check_size(bytes, self.own().file_bytes)
    }

    /// Fetches a file unless it is in the cache, checks it, and then gives its bytes.
    ///
    /// This rides out a broken connection or a restart of the owner. After an error, or if it is
    /// dropped, another `get` goes on from where this one was.
    pub async fn get(&self, file: &Reference) -> Result<Reader, Error> {
        refuse_inside_transaction("get a file", "do that first")?;
        let fetch = Box::pin(self.0.part::<Arc<Fetcher>>().get(&self.0, file));
        let fetched = self.0.engine().tasks.until_stopped(fetch).await;
        Ok(Reader(fetched.ok_or_else(Error::stopped)??.into()))
    }

    /// Replaces the readers of one of our files. Gives `false` if there is no such file.
    pub async fn allow(
        &self,
        id: &str,
        patterns: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<bool, Error> {
        refuse_inside_transaction("change a file's readers", "do that first")?;
        self.own().table.allow(id, &parse_readers(patterns)?).await
    }

    /// Removes one of our files. Gives `false` if there is no such file. Hosts that have fetched it
    /// keep their copies.
    pub async fn remove(&self, id: &str) -> Result<bool, Error> {
        refuse_inside_transaction("remove a file", "do that first")?;
        let existed = self.own().table.end(id).await?;
        if existed && let Err(error) = self.own().purge(id).await {
            tracing::warn!(%error, id, "a removed file's bytes will be deleted later");
        }
        Ok(existed)
    }

    /// Up to `most` of our files, oldest first, after the one with this
    /// [`number`](StoredFile::number). Begin with 0.
    pub async fn list(&self, after: u64, most: u32) -> Result<Vec<StoredFile>, Error> {
        let after = i64::try_from(after).unwrap_or(i64::MAX);
        self.own().table.list(after, most.into()).await
    }

    /// Counters, and the transfers that are under way.
    pub fn stats(&self) -> FileStats {
        let (server, fetcher) = (Server::of(&self.0), self.0.part::<Arc<Fetcher>>());
        let usage = fetcher.cache.get().map(|cache| cache.usage());
        let (cache_bytes, claims) = usage.unwrap_or_default();
        let fetch = |claim: Arc<Claim>| Fetch {
            file: claim.file.clone(),
            fetched_bytes: claim.fetched_bytes.load(Relaxed),
        };
        FileStats {
            sent_bytes: server.sent_bytes.load(Relaxed),
            fetched_bytes: fetcher.fetched_bytes.load(Relaxed),
            cache_bytes,
            downloads: server.downloads.running(),
            fetches: claims.into_iter().map(fetch).collect(),
        }
    }
}

impl AsyncRead for Reader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}
