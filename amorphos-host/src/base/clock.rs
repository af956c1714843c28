//! The wall clock. It only stamps what is stored or signed: waits run on tokio's `Instant`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub(crate) const DAY: Duration = Duration::from_secs(24 * 60 * 60);
pub(crate) const YEAR: Duration = Duration::from_secs(365 * DAY.as_secs());

/// How long answers are kept, by the host that gave them and by the host that got them.
pub(crate) const RETENTION: Duration = Duration::from_secs(7 * DAY.as_secs());

/// Wall time in Unix milliseconds. It runs ahead with tokio's clock when a test has paused and
/// advanced that, so stored deadlines and timers agree.
pub(crate) fn millis() -> i64 {
    let simulated = tokio::time::Instant::now().into_std();
    let ahead = simulated.saturating_duration_since(std::time::Instant::now());
    as_millis(
        SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            + ahead,
    )
}

/// Wall time in Unix seconds.
pub(crate) fn seconds() -> i64 {
    millis() / 1000
}

pub(crate) fn as_millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

pub(crate) fn from_millis(millis: i64) -> Duration {
    Duration::from_millis(u64::try_from(millis).unwrap_or(0))
}
