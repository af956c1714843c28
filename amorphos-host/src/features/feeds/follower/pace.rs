//! Spaces our reads from a publisher that has answered `overloaded`. All follows and readers of one
//! host share a pace, since that host counts their requests together, and our calls with them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::HostName;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// The gap between reads after a first refusal, and the longest that more refusals make it.
const FIRST_GAP: Duration = Duration::from_millis(4);
const LONGEST_GAP: Duration = Duration::from_secs(15);
/// Without refusals, the gap halves in this time.
const HALF_LIFE: Duration = Duration::from_secs(10);
/// After this long without a refusal, even the longest gap has shrunk to nothing.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(180);
/// The pause after a refusal. It lets a limit of requests per second refill, which calls need too.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Paces(Mutex<HashMap<HostName, Pace>>);

#[derive(Clone)]
struct Pace {
    slowed_at: Instant,
    /// The gap as it was at `slowed_at`.
    gap: Duration,
    /// When the last read left. Reads queue for this lock, and so leave in the order they came.
    last_read: Arc<tokio::sync::Mutex<Instant>>,
}

impl Pace {
    fn gap_at(&self, now: Instant) -> Duration {
        let halvings = (now - self.slowed_at).div_duration_f64(HALF_LIFE);
        self.gap.mul_f64(0.5_f64.powf(halvings))
    }
}

impl Paces {
    fn of(&self, host: &HostName) -> Option<Pace> {
        let pace = self.0.lock().get(host).cloned();
        pace.filter(|pace| pace.slowed_at.elapsed() < FORGOTTEN_AFTER)
    }

    /// Waits until the next read may go to `host`.
    pub(super) async fn wait(&self, host: &HostName) {
        let Some(pace) = self.of(host) else { return };
        let mut last_read = pace.last_read.lock().await;
        // A refusal may slow the pace while this sleeps.
        while let Some(pace) = self.of(host)
            && let due = (*last_read + pace.gap_at(*last_read)).max(pace.slowed_at + PAUSE)
            && due > Instant::now()
        {
            sleep_until(due).await;
        }
        *last_read = Instant::now();
    }

    /// Doubles the gap, since `host` has refused a read that left at `sent`. Reads that were under
    /// way together count once.
    pub(super) fn slow_down(&self, host: &HostName, sent: Instant) {
        let (mut paces, now) = (self.0.lock(), Instant::now());
        paces.retain(|_, pace| now - pace.slowed_at < FORGOTTEN_AFTER);
        let pace = paces.entry(host.clone()).or_insert_with(|| Pace {
            slowed_at: now,
            gap: FIRST_GAP,
            last_read: Arc::new(now.into()),
        });
        if sent > pace.slowed_at {
            pace.gap = (pace.gap_at(now) * 2).clamp(FIRST_GAP, LONGEST_GAP);
            pace.slowed_at = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_publisher_that_refuses_everything_is_read_seldom_until_it_recovers() {
        let paces = Paces::default();
        let [host, other] = ["a.example", "b.example"].map(|name| name.parse().unwrap());
        let (started, mut reads) = (Instant::now(), 0);
        while started.elapsed() < Duration::from_secs(600) {
            paces.wait(&host).await;
            let sent = Instant::now();
            (0..16).for_each(|_| paces.slow_down(&host, sent));
            reads += 1;
        }
        assert!((50..100).contains(&reads), "{reads}");
        for (host, quiet) in [(&other, Duration::ZERO), (&host, FORGOTTEN_AFTER)] {
            tokio::time::sleep(quiet).await;
            let before = Instant::now();
            tokio::join!(paces.wait(host), paces.wait(host));
            assert_eq!(before.elapsed(), Duration::ZERO);
        }
    }
}
