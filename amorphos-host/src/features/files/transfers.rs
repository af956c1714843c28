//! Bounds how many transfers run at once, for each peer and in all. One more is refused, never
//! queued, so that a crowd of readers waits at home.

use std::sync::Arc;

use amorphos_core::HostName;
use parking_lot::Mutex;

/// The reader of each transfer that runs.
type Readers = Arc<Mutex<Vec<HostName>>>;

pub(super) struct Transfers {
    readers: Readers,
    per_peer: usize,
    total: usize,
}

/// Counts as a transfer until it is dropped.
pub(super) struct Permit(Readers, HostName);

impl Transfers {
    pub(super) fn new(per_peer: usize, total: usize) -> Self {
        Self {
            readers: Readers::default(),
            per_peer,
            total,
        }
    }

    pub(super) fn running(&self) -> usize {
        self.readers.lock().len()
    }

    /// The error is the reason to give the reader.
    pub(super) fn admit(&self, reader: &HostName) -> Result<Permit, &'static str> {
        let mut readers = self.readers.lock();
        let its = readers.iter().filter(|other| *other == reader).count();
        // The last quarter is kept for peers that have none, so that a few cannot take all.
        let total = self.total - if its == 0 { 0 } else { self.total / 4 };
        if its >= self.per_peer || readers.len() >= total {
            return Err("too many files are being sent; try again soon");
        }
        readers.push(reader.clone());
        Ok(Permit(self.readers.clone(), reader.clone()))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut readers = self.0.lock();
        if let Some(place) = readers.iter().position(|reader| *reader == self.1) {
            readers.swap_remove(place);
        }
    }
}
