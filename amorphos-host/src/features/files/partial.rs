//! A file that is arriving in the cache. A thread hashes and writes one batch while the next comes in,
//! so memory does not grow with the file. It never takes more bytes than the reference names.

use std::fs::File;
use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use aws_lc_rs::digest::{Context as Hasher, SHA256};
use bytes::Bytes;
use tokio::sync::OwnedMutexGuard;
use tokio::task::{JoinHandle, spawn_blocking};

use super::cache::{Claim, unusable};
use super::objects::{CHUNK_BYTES, make_private};
use crate::base::{Error, ids};

pub(super) struct Partial {
    claim: Arc<Claim>,
    /// How much has come, with what is not written yet.
    pub(super) length: u64,
    batch: Vec<u8>,
    /// `None` after a write has failed.
    writer: Option<JoinHandle<io::Result<Writer>>>,
}

struct Writer {
    file: File,
    hasher: Hasher,
    length: u64,
    claim: Arc<Claim>,
    _writing: OwnedMutexGuard<()>,
}

impl Writer {
    fn open(claim: Arc<Claim>, writing: OwnedMutexGuard<()>) -> io::Result<Self> {
        claim.path.parent().map(make_private).transpose()?;
        let mut options = File::options();
        let options = options.read(true).append(true).create(true);
        let (mut file, mut hasher, mut length) =
            (options.open(&claim.path)?, Hasher::new(&SHA256), 0);
        let mut chunk = [0; 32 << 10];
        while let read @ 1.. = file.read(&mut chunk)? {
            hasher.update(&chunk[..read]);
            length += read as u64;
        }
        Ok(Self {
            file,
            hasher,
            length,
            claim,
            _writing: writing,
        })
    }

    fn write(mut self, batch: &[u8]) -> io::Result<Self> {
        self.length += batch.len() as u64;
        self.claim.record(self.length, false);
        self.hasher.update(batch);
        // Most likely the disk is full, and others need the room more.
        let written = self.file.write_all(batch);
        written.inspect_err(|_| _ = self.claim.discard())?;
        Ok(self)
    }
}

impl Partial {
    /// Goes on from whatever an earlier try left.
    pub(super) async fn open(claim: &Arc<Claim>) -> Result<Self, Error> {
        let (held, writing) = (claim.clone(), claim.writing.clone().lock_owned().await);
        let opened = spawn_blocking(move || Writer::open(held, writing)).await;
        let writer = opened.map_err(unusable)?.map_err(unusable)?;
        claim.fetched_bytes.store(writer.length, Relaxed);
        Ok(Self {
            claim: claim.clone(),
            length: writer.length,
            batch: Vec::new(),
            writer: Some(tokio::spawn(async { Ok(writer) })),
        })
    }

    pub(super) async fn append(&mut self, bytes: Bytes) -> Result<(), Error> {
        let file = &self.claim.file;
        self.length += bytes.len() as u64;
        if self.length > file.bytes {
            return Err(file.mismatch(&format!("it has more than {} bytes", file.bytes)));
        }
        self.claim.fetched_bytes.store(self.length, Relaxed);
        self.batch.extend_from_slice(&bytes);
        if self.batch.len() >= CHUNK_BYTES {
            self.write_batch().await?;
            self.batch.reserve(2 * CHUNK_BYTES);
        }
        Ok(())
    }

    async fn idle_writer(&mut self) -> Result<Writer, Error> {
        let busy = self.writer.take();
        let busy = busy.ok_or_else(|| unusable(io::Error::other("a write has failed")))?;
        busy.await.map_err(unusable)?.map_err(unusable)
    }

    async fn write_batch(&mut self) -> Result<(), Error> {
        let (writer, batch) = (self.idle_writer().await?, std::mem::take(&mut self.batch));
        self.writer = Some(spawn_blocking(move || writer.write(&batch)));
        Ok(())
    }

    /// Writes what is left, and gives the hash of all that has come.
    pub(super) async fn close(mut self) -> Result<String, Error> {
        if !self.batch.is_empty() {
            self.write_batch().await?;
        }
        Ok(ids::hex(self.idle_writer().await?.hasher.finish().as_ref()))
    }
}
