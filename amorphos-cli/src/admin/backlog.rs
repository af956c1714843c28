//! Counting the outbox for the routes that are polled. A large one is counted seldom.

use std::time::{Duration, Instant};

use amorphos::Host;
use amorphos::outbox::Backlog;
use tokio::sync::Mutex;

/// A backlog of more messages than this is slow to count, so its count is kept for a while.
const LARGE_BACKLOG: u64 = 50_000;
const COUNT_KEPT: Duration = Duration::from_secs(10);
pub(super) const COUNT_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct BacklogCache(Mutex<Option<(Instant, Vec<Backlog>)>>);

impl BacklogCache {
    /// `None` while the database is down, which is when the rest is most wanted.
    pub(super) async fn get(&self, host: &Host) -> Option<Vec<Backlog>> {
        let count = async {
            let mut kept = self.0.lock().await;
            if let Some((_, backlog)) = kept.as_ref().filter(|(at, _)| at.elapsed() < COUNT_KEPT) {
                return Some(backlog.clone());
            }
            let backlog = host.outbox().backlog().await.ok()?;
            let messages: u64 = backlog.iter().map(|peer| peer.pending + peer.dead).sum();
            *kept = (messages > LARGE_BACKLOG).then(|| (Instant::now(), backlog.clone()));
            Some(backlog)
        };
        tokio::time::timeout(COUNT_PATIENCE, count).await.ok()?
    }
}
