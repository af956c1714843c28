//! Each peer's share of a bounded resource. The last quarter of a total is for peers that hold little.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::sync::Notify;

/// What all peers together may hold of one resource.
pub(crate) struct Total {
    name: &'static str,
    limit: usize,
    used: AtomicUsize,
}

impl Total {
    pub(crate) fn new(name: &'static str, limit: usize) -> Arc<Self> {
        Arc::new(Self {
            name,
            limit,
            used: AtomicUsize::new(0),
        })
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Ordering::Acquire)
    }
}

/// One peer's share of a [`Total`].
pub(crate) struct Meter {
    name: &'static str,
    limit: usize,
    used: AtomicUsize,
    total: Arc<Total>,
    /// Woken whenever something is given back, if any are `waiting`.
    freed: Notify,
    waiting: AtomicUsize,
}

/// The limit that stood in the way.
#[derive(Debug, thiserror::Error)]
#[error("the limit {name} of {limit} is reached")]
pub(crate) struct Exhausted {
    name: &'static str,
    limit: usize,
}

impl Meter {
    pub(crate) fn new(name: &'static str, limit: usize, total: &Arc<Total>) -> Arc<Self> {
        let (used, total) = (AtomicUsize::new(0), Arc::clone(total));
        Arc::new(Self {
            name,
            limit,
            used,
            total,
            freed: Notify::new(),
            waiting: AtomicUsize::new(0),
        })
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Ordering::Acquire)
    }

    fn fits(&self, own: usize, total: usize, amount: usize) -> Result<(), Exhausted> {
        // The last quarter of the total is kept for peers that hold little.
        let ceiling = match own <= self.limit / 64 {
            true => self.total.limit,
            false => self.total.limit - self.total.limit / 4,
        };
        if own + amount > self.limit {
            Err(Exhausted {
                name: self.name,
                limit: self.limit,
            })
        } else if total + amount > ceiling {
            Err(Exhausted {
                name: self.total.name,
                limit: self.total.limit,
            })
        } else {
            Ok(())
        }
    }

    /// Whether `amount` could be taken just now with one part in `parts` of the limit left over.
    pub(crate) fn has_room(&self, amount: usize, parts: usize) -> Result<(), Exhausted> {
        let wanted = (amount + self.limit / parts).min(self.limit);
        self.fits(self.used(), self.total.used(), wanted)
    }

    /// Tries `attempt` whenever room may have come free, until it succeeds.
    pub(crate) async fn wait_for<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> T {
        self.waiting.fetch_add(1, Ordering::SeqCst);
        let _waiter = Waiter(self);
        loop {
            if let Some(done) = attempt() {
                return done;
            }
            // Room that another peer frees in the total wakes nobody here.
            _ = tokio::time::timeout(Duration::from_millis(100), self.freed.notified()).await;
        }
    }

    pub(crate) fn take(self: &Arc<Self>, amount: usize) -> Result<Charge, Exhausted> {
        let own = self.used.fetch_add(amount, Ordering::AcqRel);
        let total = self.total.used.fetch_add(amount, Ordering::AcqRel);
        match self.fits(own, total, amount) {
            Ok(()) => Ok(Charge {
                meter: Arc::clone(self),
                amount,
            }),
            Err(exhausted) => {
                self.give_back(amount);
                Err(exhausted)
            }
        }
    }

    fn give_back(&self, amount: usize) {
        self.used.fetch_sub(amount, Ordering::AcqRel);
        self.total.used.fetch_sub(amount, Ordering::AcqRel);
    }
}

/// An amount taken from a [`Meter`], given back when dropped.
pub(crate) struct Charge {
    meter: Arc<Meter>,
    amount: usize,
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.meter.give_back(self.amount);
        if self.meter.waiting.load(Ordering::SeqCst) > 0 {
            self.meter.freed.notify_one();
        }
    }
}

struct Waiter<'a>(&'a Meter);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.waiting.fetch_sub(1, Ordering::SeqCst);
    }
}
