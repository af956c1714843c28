//! The time by which stored messages wait, expire and are forgotten. It is given the clocks' readings.
//!
//! While the host runs it follows the monotonic clock, so no step of the wall clock moves it. The
//! wall clock only says how long the host was off.

use tokio::time::Instant;

use crate::base::clock;

/// A moment, in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct StoredTime {
    /// For leases, back-offs and delays.
    pub(crate) steady: i64,
    /// How much of `steady` passed while no replica ran.
    pub(crate) downtime: i64,
}

impl StoredTime {
    /// For expiry and pruning. It stands still while the host is off.
    pub(crate) fn running(self) -> i64 {
        self.steady - self.downtime
    }

    pub(crate) fn running_seconds(self) -> i64 {
        self.running() / 1000
    }

    /// The time after a start, `gap` of wall time since this was saved. A gap of up to `usual` may
    /// only mean that another replica has not saved since.
    pub(crate) fn resumed(self, gap: i64, usual: i64) -> Self {
        let downtime = self.downtime + if gap > usual { gap } else { 0 };
        Self {
            steady: self.steady + gap.max(0),
            downtime,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Timeline {
    time: StoredTime,
    at: Instant,
}

impl Timeline {
    pub(crate) fn new(time: StoredTime, now: Instant) -> Self {
        Self { time, at: now }
    }

    pub(crate) fn read(&self, now: Instant) -> StoredTime {
        StoredTime {
            steady: self.time.steady + clock::as_millis(now - self.at),
            ..self.time
        }
    }

    /// Catches up with a replica that is ahead. It never goes back.
    pub(super) fn follow(&mut self, other: StoredTime, now: Instant) {
        if other.steady > self.read(now).steady {
            (self.time.steady, self.at) = (other.steady, now);
        }
        self.time.downtime = self.time.downtime.max(other.downtime);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const SAVED: StoredTime = StoredTime {
        steady: 1_000_000,
        downtime: 500,
    };

    #[test]
    fn time_off_counts_towards_a_delay_and_not_towards_expiry() {
        let resumed = SAVED.resumed(70_000, 0);
        assert_eq!(
            (resumed.steady, resumed.running()),
            (1_070_000, SAVED.running())
        );
    }

    #[test]
    fn a_wall_clock_that_was_set_back_meanwhile_lengthens_nothing() {
        assert_eq!(SAVED.resumed(-3_600_000, 0), SAVED);
    }

    #[test]
    fn a_replica_that_joins_others_finds_no_downtime() {
        assert_eq!(
            SAVED.resumed(1500, 30_000).running(),
            SAVED.running() + 1500
        );
    }

    #[test]
    fn a_replica_follows_only_one_that_is_ahead() {
        let (start, second) = (Instant::now(), Duration::from_secs(1));
        let mut timeline = Timeline::new(SAVED, start);
        timeline.follow(SAVED, start + second);
        assert_eq!(timeline.read(start + second).steady, 1_001_000);
        timeline.follow(SAVED.resumed(60_000, 0), start + second);
        assert_eq!(
            timeline.read(start + 2 * second).running(),
            SAVED.running() + 1000
        );
    }
}
