//! A message on its way into the outbox, and the service that messages are paced by.

use std::time::Duration;

use amorphos_core::{Address, Request};
use compact_str::CompactString;

/// A request that is ready for the outbox.
pub(super) struct NewMessage {
    pub(super) request: Request,
    pub(super) order_key: Option<String>,
    pub(super) idempotency_key: Option<String>,
    /// How many messages share the key that this one's is made from.
    pub(super) batch_length: usize,
    pub(super) delay: Duration,
    pub(super) lifetime: Duration,
}

/// One service of a peer.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ServiceName {
    pub(super) protocol: CompactString,
    pub(super) service: CompactString,
}

impl ServiceName {
    pub(super) fn of(to: &Address) -> Self {
        Self {
            protocol: to.protocol().into(),
            service: to.service().into(),
        }
    }
}
