//! Waits between tries. Each has jitter, and none grows without bound.

use std::time::Duration;

/// Waits that double from `first` up to `longest`.
#[derive(Clone, Copy)]
pub(crate) struct Backoff {
    pub(crate) first: Duration,
    pub(crate) longest: Duration,
}

impl Backoff {
    /// The wait after `failures` failures in a row, up to a quarter either way at random, so that
    /// hosts which failed together do not return together.
    pub(crate) fn after(self, failures: u32) -> Duration {
        let doubled = self
            .first
            .saturating_mul(1 << failures.saturating_sub(1).min(20));
        doubled
            .min(self.longest)
            .mul_f64(0.75 + fastrand::f64() / 2.0)
    }
}
