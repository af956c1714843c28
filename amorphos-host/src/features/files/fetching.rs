//! Fetches a file into the cache. Nobody reads a byte of it before all have been checked.
//!
//! Each round opens the file at its owner, and takes the rest by the best way that works: from the
//! answer itself, by HTTPS, or in parts through requests. When a round breaks, the next goes on from there.

use std::fs::File;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use amorphos_core::{Failure, HostName};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use lru::LruCache;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};

use super::cache::{Cache, Claim, unusable};
use super::own::Own;
use super::partial::Partial;
use super::reference::Reference;
use super::settings::{Settings, check_size};
use super::wire::{self, Download, Open, Opened, PROTOCOL, Part, Read, SERVICE};
use crate::base::{Backoff, Error, ErrorKind};
use crate::config::Config;
use crate::rpc::{Call, Host};

const RETRY: Backoff = Backoff {
    first: Duration::from_millis(100),
    longest: Duration::from_secs(5),
};
/// How long we wait for our turn at an owner that says that it is busy.
const BUSY_PATIENCE: Duration = Duration::from_secs(3600);
const PARTS_AT_ONCE: usize = 4;
const SMALLEST_PART: u64 = 4096;
/// How long we remember that a host cannot be downloaded from, since finding out may take a timeout.
const NO_DOWNLOADS_FOR: Duration = Duration::from_secs(300);
const HOSTS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).expect("not zero");

pub(super) struct Fetcher {
    own: Arc<Own>,
    folder: Option<PathBuf>,
    cache_bytes: u64,
    pub(super) cache: OnceCell<Arc<Cache>>,
    no_downloads: Mutex<LruCache<HostName, Instant>>,
    pub(super) fetched_bytes: AtomicU64,
}

impl Fetcher {
    pub(super) fn new(own: Arc<Own>, config: &Config, settings: &Settings) -> Self {
        Self {
            own,
            folder: config.data_dir.as_ref().map(|dir| dir.join("file-cache")),
            cache_bytes: settings.cache_bytes,
            cache: OnceCell::new(),
            no_downloads: Mutex::new(LruCache::sparse(HOSTS_REMEMBERED)),
            fetched_bytes: AtomicU64::new(0),
        }
    }

    pub(super) async fn get(&self, host: &Host, file: &Reference) -> Result<File, Error> {
        file.check()?;
        check_size(file.bytes, self.own.file_bytes)?;
        host.engine().admission.check(&file.host)?;
        let (folder, most) = (self.folder.clone(), self.cache_bytes);
        let open = async || spawn_blocking(move || Cache::open(folder, most)).await?;
        let cache = self.cache.get_or_try_init(open).await.map_err(unusable)?;
        // Our own files pass through the cache only to be checked.
        let claim = cache.claim(file, file.host != *host.name());
        let outcome = claim.outcome.get_or_init(|| self.fetch(host, &claim)).await;
        outcome.clone()?;
        claim.open().map_err(unusable)
    }

    async fn fetch(&self, host: &Host, claim: &Arc<Claim>) -> Result<(), Error> {
        let file = &claim.file;
        while !claim.is_checked() {
            let mut transfer = Transfer {
                fetcher: self,
                host,
                file,
                partial: Partial::open(claim).await?,
                part_bytes: wire::part_bytes(&host.limits().packet),
                has_begun: false,
            };
            let is_resumed = transfer.partial.length > 0;
            let ran = match is_resumed && transfer.partial.length >= file.bytes {
                true => Ok(()),
                false => transfer.run().await,
            };
            let mismatch = match ran.and(transfer.partial.close().await) {
                Ok(sha256) if sha256 == file.sha256 => {
                    claim.record(file.bytes, true);
                    break;
                }
                Ok(_) => file.mismatch("its bytes have another hash"),
                Err(error) if error.kind() == ErrorKind::InvalidAnswer => error,
                Err(error) => return Err(error),
            };
            claim.discard().map_err(unusable)?;
            // What an earlier try left may have been damaged here, so the owner gets one more.
            if !is_resumed {
                return Err(mismatch);
            }
        }
        Ok(())
    }
}

struct Transfer<'a> {
    fetcher: &'a Fetcher,
    host: &'a Host,
    file: &'a Reference,
    partial: Partial,
    part_bytes: u64,
    /// Whether the owner has let us open the file.
    has_begun: bool,
}

impl Transfer<'_> {
    /// Runs rounds until the file is here, or none has brought a byte for too long.
    async fn run(&mut self) -> Result<(), Error> {
        if self.file.host == *self.host.name() {
            return self.copy_own().await;
        }
        let patience = 2 * self.host.limits().write_timeout;
        let (mut moved, mut heard, mut failures) = (Instant::now(), Instant::now(), 0);
        loop {
            let before = self.partial.length;
            let outcome = self.round().await;
            if self.partial.length > before {
                (moved, heard, failures) = (Instant::now(), Instant::now(), 0);
            }
            let error = match outcome {
                Ok(()) if self.partial.length < self.file.bytes => continue,
                Ok(()) => return Ok(()),
                Err(error) => error,
            };
            // The caller may know better than to wait for a host that is down from the start.
            let has_begun = self.has_begun || before > 0 || error.may_have_been_delivered();
            if is_busy(&error) {
                heard = Instant::now();
            } else if !has_begun || !may_pass(&error) {
                return Err(error);
            }
            if heard.elapsed() > patience || moved.elapsed() > BUSY_PATIENCE {
                let message = format!("the transfer makes no progress: {error}");
                return Err(Error::new(ErrorKind::TimedOut, message)
                    .with_advice("get the file again, to go on from where it is"));
            }
            failures += 1;
            sleep(RETRY.after(failures)).await;
        }
    }

    async fn copy_own(&mut self) -> Result<(), Error> {
        let own = &self.fetcher.own;
        let stored = own.table.find(&self.file.id).await?;
        let stored = stored.ok_or_else(wire::unknown_file)?.reference;
        self.compare(&stored.sha256, stored.bytes)?;
        let rest = self.partial.length..stored.bytes;
        let mut chunks = own.objects().await?.read(&stored, rest).await?;
        while let Some(chunk) = chunks.try_next().await? {
            self.partial.append(chunk).await?;
        }
        Ok(())
    }

    fn compare(&self, sha256: &str, bytes: u64) -> Result<(), Error> {
        let how = if bytes != self.file.bytes {
            format!("it has {bytes} bytes, and not {}", self.file.bytes)
        } else if sha256 != self.file.sha256 {
            "its owner names another hash".into()
        } else {
            return Ok(());
        };
        Err(self.file.mismatch(&how))
    }

    async fn take(&mut self, bytes: Bytes) -> Result<(), Error> {
        let count = bytes.len() as u64;
        self.fetcher.fetched_bytes.fetch_add(count, Relaxed);
        self.partial.append(bytes).await
    }

    /// Gives `Ok` only if it has brought some bytes, or the file is whole.
    async fn round(&mut self) -> Result<(), Error> {
        let wanted = Open {
            id: self.file.id.clone(),
            part_bytes: Some(self.part_bytes),
        };
        let opened = call(self.host, self.file, "open", &wanted).await;
        let opened: Opened = opened.map_err(|error| match error.code() {
            Some("unknown-protocol") => error.with_advice("that host's release serves no files"),
            _ => error,
        })?;
        self.has_begun = true;
        self.compare(&opened.sha256, opened.bytes)?;
        if let Some(whole) = opened.data {
            self.compare(&opened.sha256, whole.0.len() as u64)?;
            let rest = whole.0.slice(self.partial.length as usize..);
            return self.take(rest).await;
        }
        let (no_downloads, owner) = (&self.fetcher.no_downloads, &self.file.host);
        let failed = no_downloads.lock().get(owner).copied();
        let is_worth_a_try = failed.is_none_or(|at| at.elapsed() > NO_DOWNLOADS_FOR);
        let download = opened.download.filter(|_| is_worth_a_try);
        let before = self.partial.length;
        if let Some(download) = &download {
            match self.download(download).await {
                Err(error) if self.partial.length == before && !is_busy(&error) => {
                    tracing::debug!(%error, "cannot download a file, so it comes in parts");
                }
                outcome => return outcome,
            }
        }
        let outcome = self.read_parts(opened.part_bytes).await;
        // If parts fail too, the trouble is not with downloads.
        if download.is_some() && self.partial.length > before {
            no_downloads.lock().put(owner.clone(), Instant::now());
        }
        outcome
    }

    async fn download(&mut self, Download { path, ticket }: &Download) -> Result<(), Error> {
        let (engine, owner) = (self.host.engine(), &self.file.host);
        let (from, bytes) = (self.partial.length, self.file.bytes);
        let patience = engine.limits.write_timeout;
        let broken = |what: &str| Error::new(ErrorKind::Unreachable, format!("{owner} {what}"));
        let silent = |_| broken("sends nothing more");
        let (bearer, range) = (format!("Bearer {ticket}"), format!("bytes={from}-"));
        let headers = [("authorization", &*bearer), ("range", &*range)];
        let endpoint = engine.discovery.endpoint(owner);
        let pool = engine.web.https.shared_pool(&endpoint);
        let asked = timeout(patience, pool.download(path, &headers)).await;
        let (reply, body) = asked.map_err(silent)??;
        // A web site that stands before the host may answer any path with a page of its own.
        let expected = format!("bytes {from}-{}/{bytes}", bytes.saturating_sub(1));
        if reply.status() != 206 || reply.header("content-range") != Some(&expected) {
            let busy = reply.busy(owner).filter(|_| reply.status() == 429);
            return Err(busy.unwrap_or_else(|| broken("did not answer with the file")));
        }
        let mut body = std::pin::pin!(body);
        while let Some(chunk) = timeout(patience, body.next()).await.map_err(silent)? {
            self.take(chunk?).await?;
        }
        match self.partial.length < bytes {
            true => Err(broken("broke off the file")),
            false => Ok(()),
        }
    }

    async fn read_parts(&mut self, offered: u64) -> Result<(), Error> {
        let (host, file) = (self.host, self.file);
        let bytes = offered.clamp(1, self.part_bytes);
        let offsets = (self.partial.length..file.bytes).step_by(bytes as usize);
        let largest = wire::part_bytes(&host.limits().packet);
        // Parts that were made smaller grow again after a while.
        let count = if self.part_bytes < largest {
            32
        } else {
            usize::MAX
        };
        let ask = |offset| {
            let id = file.id.clone();
            call::<Part>(host, file, "read", &Read { id, offset, bytes }).into_future()
        };
        let mut parts = stream::iter(offsets.take(count))
            .map(ask)
            .buffered(PARTS_AT_ONCE);
        while let Some(part) = parts.next().await {
            if matches!(&part, Err(error) if error.kind() == ErrorKind::TimedOut) {
                // The link may only be slow.
                self.part_bytes = (bytes / 4).max(SMALLEST_PART).min(bytes);
            }
            let data = part?.data.0;
            let length = data.len() as u64;
            if length == 0 {
                return Err(file.mismatch("it ends too soon"));
            }
            self.take(data).await?;
            if length != bytes {
                // The parts that are on their way do not follow this one.
                break;
            }
        }
        self.part_bytes = largest.min(2 * self.part_bytes);
        Ok(())
    }
}

fn call<A>(host: &Host, file: &Reference, action: &str, request: &impl Serialize) -> Call<A> {
    let to = format!("{}/{PROTOCOL}/{SERVICE}/{action}", file.host);
    host.call(to, request).timeout(host.limits().write_timeout)
}

fn is_busy(error: &Error) -> bool {
    error.code() == Some("overloaded")
}

/// Whether the error could be from a broken link, or from an owner that is restarting.
fn may_pass(error: &Error) -> bool {
    use ErrorKind::{BadHostInfo, NoSuchHost, Overloaded, TimedOut, Unreachable};
    let kinds = [BadHostInfo, NoSuchHost, Overloaded, TimedOut, Unreachable];
    kinds.contains(&error.kind()) || error.failure().is_some_and(Failure::is_retryable)
}
