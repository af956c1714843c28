//! Room on the disk. New work is refused while there is still enough to drain a backlog, and a
//! reserve file gives up its space when a write fails because another program took the rest.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::folder::{Folder, LOG_NAME};
use crate::Error;

pub(super) const CANNOT_GROW_LOG_INDEX: &str = "the disk is full, and the log's index cannot grow";

const RESERVE_NAME: &str = "amorphos.reserve";
const LARGEST_UNIT: u64 = 4 << 20;
const SMALLEST_UNIT: u64 = 128 << 10;

pub(super) struct DiskSpace {
    database: PathBuf,
    unit: u64,
    /// The bytes of the free pages within the file, when they were last counted.
    reusable: AtomicU64,
    /// `None` for a temporary store.
    reserve: Option<Mutex<Reserve>>,
}

struct Reserve {
    file: File,
    held: bool,
}

impl DiskSpace {
    pub(super) fn new(folder: &Folder) -> Result<Self, Error> {
        let database = folder.database();
        let total = disk(&database).map_or(u64::MAX, |disk| disk.total);
        let unit = (total / 16).clamp(SMALLEST_UNIT, LARGEST_UNIT);
        let mut reserve = None;
        if !folder.is_temporary() {
            let file = folder.create(RESERVE_NAME)?;
            let held = file.metadata().is_ok_and(|file| file.len() == 2 * unit);
            reserve = Some(Mutex::new(Reserve { file, held }));
        }
        let space = Self {
            database,
            unit,
            reusable: AtomicU64::new(0),
            reserve,
        };
        // Opening needs a little too.
        if space.available() < unit {
            space.release_reserve();
        }
        Ok(space)
    }

    /// How much log gathers before a checkpoint. Every margin is a multiple of it, so that all of
    /// them are smaller on a small disk.
    pub(super) fn unit(&self) -> u64 {
        self.unit
    }

    pub(super) fn available(&self) -> u64 {
        disk(&self.database).map_or(u64::MAX, |disk| disk.available)
    }

    pub(super) fn set_reusable(&self, bytes: u64) {
        self.reusable.store(bytes, Ordering::Relaxed);
    }

    /// Fails unless `bytes` can be stored with room left to drain. Takes the reserve if it can.
    pub(super) fn check(&self, bytes: u64) -> Result<(), Error> {
        let Some(reserve) = &self.reserve else {
            return Ok(());
        };
        // The same for all small work, so that readiness and refusals agree.
        let bytes = bytes.clamp(self.unit, u64::MAX / 4);
        let log = self.database.with_file_name(LOG_NAME).metadata();
        let for_log = (self.unit + bytes).saturating_sub(log.map_or(0, |log| log.len()));
        // One unit is in the log on its way to the file, and one is for answers.
        let reusable = self.reusable.load(Ordering::Relaxed);
        let margin = for_log + (2 * self.unit + bytes).saturating_sub(reusable);

        let mut reserve = reserve.lock();
        let needed = margin + if reserve.held { 0 } else { 2 * self.unit };
        let available = self.available();
        let detail = if available < needed {
            format!(
                "new work needs {} KiB free, so that what is stored can drain, and {} KiB are",
                needed >> 10,
                available >> 10
            )
        } else if !reserve.held
            && let Err(error) = reserve.take(2 * self.unit, needed)
        {
            error.to_string()
        } else {
            return Ok(());
        };
        let place = self.database.display().to_string();
        Err(Error::Full { place, detail })
    }

    /// Gives up the reserve if `error` may be for want of room. SQLite reports a quota that is
    /// used up as an I/O error.
    pub(super) fn note_failure(&self, error: &Error) {
        if matches!(error, Error::Full { .. } | Error::Unreachable { .. }) {
            self.release_reserve();
        }
    }

    fn release_reserve(&self) {
        if let Some(mut reserve) = self.reserve.as_ref().map(Mutex::lock)
            && reserve.file.set_len(0).is_ok()
            && std::mem::take(&mut reserve.held)
        {
            let database = self.database.display();
            tracing::warn!(%database, "the disk is full; using the reserve to drain what is stored");
        }
    }
}

impl Reserve {
    /// Allocates all that is `needed` first, since a quota does not show in the free space.
    fn take(&mut self, size: u64, needed: u64) -> io::Result<()> {
        let allocated = allocate(&self.file, needed);
        self.file
            .set_len(if allocated.is_ok() { size } else { 0 })?;
        match allocated.as_ref().map_err(io::Error::kind) {
            Err(io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) => allocated,
            // A file system that cannot set space aside goes without.
            _ => {
                self.held = true;
                Ok(())
            }
        }
    }
}

struct Disk {
    total: u64,
    available: u64,
}

/// `None` if the file system does not say.
#[cfg(unix)]
fn disk(database: &Path) -> Option<Disk> {
    let stats = rustix::fs::statvfs(database.parent()?).ok()?;
    (stats.f_blocks > 0).then(|| Disk {
        total: stats.f_blocks.saturating_mul(stats.f_frsize),
        available: stats.f_bavail.saturating_mul(stats.f_frsize),
    })
}

#[cfg(not(unix))]
fn disk(_: &Path) -> Option<Disk> {
    None
}

#[cfg(any(target_os = "linux", target_os = "macos", target_os = "freebsd"))]
fn allocate(file: &File, bytes: u64) -> io::Result<()> {
    use rustix::fs::{FallocateFlags, fallocate};
    Ok(fallocate(file, FallocateFlags::empty(), 0, bytes)?)
}

#[cfg(not(any(target_os = "linux", target_os = "macos", target_os = "freebsd")))]
fn allocate(_: &File, _: u64) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
