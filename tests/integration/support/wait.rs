//! Waiting on a condition, with an end to it.

use std::time::Duration;

use tokio::time::{Instant, sleep};

/// Far longer than anything should take, so that a busy machine fails no test.
const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until `probe` gives a value, and panics with `what` if it never does.
pub(crate) async fn found<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = probe().await {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(10)).await;
    }
}

pub(crate) async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    found(what, async || holds().await.then_some(())).await;
}
