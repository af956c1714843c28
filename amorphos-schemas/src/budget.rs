//! A bound on work. A small schema can stand for an endless one, so every step is paid for.

use std::cell::Cell;

/// The work is more than its budget allows.
#[derive(Debug)]
pub(crate) struct TooComplex;

pub(crate) type Bounded<T> = Result<T, TooComplex>;

/// The steps that are left, or `None` once more were asked for. A step is about as much work as
/// reading 16 bytes.
pub(crate) struct Budget(Cell<Option<usize>>);

impl Budget {
    pub(crate) const fn new(steps: usize) -> Self {
        Self(Cell::new(Some(steps)))
    }

    pub(crate) fn renew(&self, steps: usize) {
        self.0.set(Some(steps));
    }

    /// Once this has failed it always does, so spending nothing shows whether the budget held.
    pub(crate) fn spend(&self, steps: usize) -> Bounded<()> {
        self.0.update(|left| left?.checked_sub(steps));
        self.0.get().map(drop).ok_or(TooComplex)
    }
}
