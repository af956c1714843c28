//! Fetched files on disk, whole or in part. When they take too much room, the least recently used go.
//!
//! An entry is named for the whole reference, so one host's file never stands in for another's. Only
//! memory says which entries are whole and checked. So nothing needs syncing: after a restart, each is
//! hashed again at its first use.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use aws_lc_rs::digest::{SHA256, digest};
use lru::LruCache;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::sync::OnceCell;

use super::objects::make_private;
use super::reference::Reference;
use crate::base::{Error, ErrorKind, ids};

/// What even the smallest file takes on a disk.
const BLOCK_BYTES: u64 = 4096;

pub(super) struct Cache {
    folder: PathBuf,
    most_bytes: u64,
    index: Mutex<Index>,
    /// The folder of a host with no `data_dir`, which goes with the host.
    _temporary: Option<TempDir>,
}

struct Index {
    entries: LruCache<String, Entry>,
    bytes: u64,
    claims: HashMap<String, Weak<Claim>>,
}

struct Entry {
    bytes: u64,
    is_checked: bool,
}

/// An entry that is in use, and so is not evicted. All who want the file at the same time share one.
pub(super) struct Claim {
    cache: Arc<Cache>,
    key: String,
    /// A file that is not to stay, such as one larger than the cache, evicts nothing.
    is_kept: bool,
    pub(super) file: Reference,
    pub(super) path: PathBuf,
    /// One of those who share the claim fetches, and the others get its outcome.
    pub(super) outcome: OnceCell<Result<(), Error>>,
    /// Held by whatever writes to the file, which may outlive a fetch that was dropped.
    pub(super) writing: Arc<tokio::sync::Mutex<()>>,
    pub(super) fetched_bytes: AtomicU64,
}

pub(super) fn unusable(error: impl Into<io::Error>) -> Error {
    let message = format!("cannot use the cache of files: {}", error.into());
    Error::new(ErrorKind::Unavailable, message)
}

impl Index {
    fn set(&mut self, key: &str, bytes: u64, is_checked: bool) {
        let bytes = bytes.max(BLOCK_BYTES);
        let old = self.entries.put(key.into(), Entry { bytes, is_checked });
        self.bytes = self.bytes + bytes - old.map_or(0, |old| old.bytes);
    }

    fn delete(&mut self, folder: &Path, key: &str) -> io::Result<()> {
        self.bytes -= self.entries.pop(key).map_or(0, |old| old.bytes);
        fs::remove_file(folder.join(key))
    }

    fn trim(&mut self, folder: &Path, most_bytes: u64) {
        while self.bytes > most_bytes {
            let mut oldest_first = self.entries.iter().rev().map(|(key, _)| key);
            match oldest_first.find(|key| !self.claims.contains_key(*key)) {
                Some(key) => _ = self.delete(folder, &key.clone()),
                None => return,
            }
        }
    }
}

impl Cache {
    /// Takes stock of what earlier runs left. This blocks.
    pub(super) fn open(folder: Option<PathBuf>, most_bytes: u64) -> io::Result<Arc<Self>> {
        let mut temporary = None;
        let folder = match folder {
            Some(folder) => folder,
            None => temporary.insert(TempDir::new()?).path().join("file-cache"),
        };
        make_private(&folder)?;
        let mut found = Vec::new();
        for entry in fs::read_dir(&folder)? {
            let entry = entry?;
            let (about, key) = (entry.metadata()?, entry.file_name().into_string());
            found.push((about.modified()?, key.unwrap_or_default(), about.len()));
        }
        found.sort();
        let mut index = Index {
            entries: LruCache::unbounded(),
            bytes: 0,
            claims: HashMap::new(),
        };
        for (_, key, bytes) in found {
            index.set(&key, bytes, false);
        }
        Ok(Arc::new(Self {
            folder,
            most_bytes,
            index: Mutex::new(index),
            _temporary: temporary,
        }))
    }

    pub(super) fn claim(self: &Arc<Self>, file: &Reference, may_stay: bool) -> Arc<Claim> {
        let named = format!("{} {} {} {}", file.host, file.id, file.sha256, file.bytes);
        let key = ids::hex(digest(&SHA256, named.as_bytes()).as_ref());
        let mut index = self.index.lock();
        if let Some(shared) = index.claims.get(&key).and_then(Weak::upgrade) {
            return shared;
        }
        let claim = Arc::new(Claim {
            cache: self.clone(),
            key: key.clone(),
            is_kept: may_stay && file.bytes <= self.most_bytes,
            file: file.clone(),
            path: self.folder.join(&key),
            outcome: OnceCell::new(),
            writing: Arc::default(),
            fetched_bytes: AtomicU64::new(0),
        });
        index.claims.insert(key, Arc::downgrade(&claim));
        claim
    }

    /// The bytes in the cache, and the entries in use.
    pub(super) fn usage(&self) -> (u64, Vec<Arc<Claim>>) {
        let index = self.index.lock();
        let claims = index.claims.values().filter_map(Weak::upgrade);
        (index.bytes, claims.collect())
    }
}

impl Claim {
    /// Opens the entry to read it, and notes the use for later runs.
    pub(super) fn open(&self) -> io::Result<File> {
        let file = File::open(&self.path)?;
        _ = file.set_modified(std::time::SystemTime::now());
        Ok(file)
    }

    pub(super) fn is_checked(&self) -> bool {
        let mut index = self.cache.index.lock();
        let entry = index.entries.get(&self.key);
        // The operator may have emptied the folder.
        entry.is_some_and(|entry| entry.is_checked) && self.path.exists()
    }

    /// Notes what the entry has, or is about to have, and makes room for it.
    pub(super) fn record(&self, bytes: u64, is_checked: bool) {
        let (cache, counted) = (&self.cache, if self.is_kept { bytes } else { 0 });
        let mut index = cache.index.lock();
        index.set(&self.key, counted, is_checked);
        if self.is_kept {
            index.trim(&cache.folder, cache.most_bytes);
        }
    }

    pub(super) fn discard(&self) -> io::Result<()> {
        let cache = &self.cache;
        cache.index.lock().delete(&cache.folder, &self.key)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let (cache, key) = (&self.cache, &self.key);
        let mut index = cache.index.lock();
        let is_claimed_anew = |claim: &Weak<Claim>| claim.strong_count() > 0;
        if index.claims.get(key).is_some_and(is_claimed_anew) {
            return;
        }
        index.claims.remove(key);
        if matches!(self.outcome.get(), Some(Ok(()))) {
            if !self.is_kept {
                // Its readers have it open, and read on.
                _ = index.delete(&cache.folder, key);
            }
            return index.trim(&cache.folder, cache.most_bytes);
        }
        // Even a part that is larger than the cache stays until the next file needs room, so that
        // another try can go on from it.
        match fs::metadata(&self.path).map_or(0, |about| about.len()) {
            0 => _ = index.delete(&cache.folder, key),
            bytes => index.set(key, bytes, false),
        }
    }
}
