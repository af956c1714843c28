//! The streaming action that the demo reads.

use amorphos::{Context, Protocol, Service};
use futures_util::stream;
use serde_json::json;

/// `demo/counter/count` gives 1, 2, 3 and so on, as fast as it can and without end.
pub(super) fn protocol() -> Protocol {
    let count = async |_: Context, (): ()| Ok(stream::iter((1_u64..).map(|n| Ok(json!({"n": n})))));
    Protocol::new("demo", "1.0.0").service(Service::new("counter").streaming_action("count", count))
}
