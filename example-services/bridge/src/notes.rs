//! Notes between the replicas of a bridge, as JSON.

use amorphos::Host;
use serde::de::DeserializeOwned;

/// Gives `take` each note on `topic`, for as long as `host` runs. It is for this project's own bridges.
#[doc(hidden)]
pub fn take_notes<N: DeserializeOwned>(
    host: &Host,
    topic: &str,
    take: impl Fn(&Host, N) + Send + 'static,
) {
    let (mut notes, own) = (host.replicas().subscribe(topic), host.clone());
    host.spawn(async move {
        while let Some(note) = notes.next().await {
            match serde_json::from_slice(&note) {
                Ok(note) => take(&own, note),
                Err(_) => tracing::warn!("another replica sent a note that cannot be read"),
            }
        }
    });
}
