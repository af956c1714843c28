//! Noticing that the server sent a warning, which is its only sign that a commit's wait for a
//! standby was cancelled.
//!
//! sqlx passes warnings on only as `tracing` events, so a subscriber of our own stands in for the
//! program's while the one statement is polled.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::LazyLock;

use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Dispatch, Event, Level, Metadata, Subscriber, dispatcher};

thread_local! {
    static WARNED: Cell<bool> = const { Cell::new(false) };
}

/// Two, because while there is only one `tracing` asks the thread's current subscriber in its
/// place, and remembers if that has no interest.
static LISTENERS: LazyLock<[Dispatch; 2]> =
    LazyLock::new(|| [Dispatch::new(Listener), Dispatch::new(Listener)]);

/// Runs a statement, and tells whether the server warned meanwhile.
pub(super) async fn during<T>(statement: impl Future<Output = T>) -> (T, bool) {
    let (mut statement, mut warned) = (pin!(statement), false);
    let output = poll_fn(|cx| {
        let poll = dispatcher::with_default(&LISTENERS[0], || statement.as_mut().poll(cx));
        warned |= WARNED.take();
        poll
    })
    .await;
    (output, warned)
}

struct Listener;

impl Subscriber for Listener {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target() == "sqlx::postgres::notice" && *metadata.level() == Level::WARN
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::WARN)
    }

    fn event(&self, event: &Event<'_>) {
        if self.enabled(event.metadata()) {
            WARNED.set(true);
        }
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}
