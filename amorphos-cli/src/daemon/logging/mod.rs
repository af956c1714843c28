//! The log, on standard error. It never holds up the host, and a fault that many requests meet
//! cannot flood it.

mod fields;
mod repeats;

use std::fmt::{Debug, Write};
use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, fmt};

use crate::stderr;
use crate::telemetry::SpanLayer;
use fields::FirstFields;
use repeats::{Repeats, Warning};

/// The target of events that are logged however often they come, such as the reply to a signal.
pub(crate) const ALWAYS: &str = "amorphos::always";

/// It belongs to the process, as the subscriber does.
static LEVEL: RwLock<LevelFilter> = RwLock::new(LevelFilter::INFO);

pub(crate) fn set_level(level: LevelFilter) {
    *LEVEL.write() = level;
    // Each place that logs remembers whether it is wanted.
    tracing::callsite::rebuild_interest_cache();
}

/// Logs the last counts when it is dropped.
pub(crate) struct Log(Counter);

#[derive(Clone, Default)]
struct Counter(Arc<Mutex<Repeats>>);

pub(crate) fn start(level: LevelFilter, json: bool, spans: Option<SpanLayer>) -> Log {
    set_level(level);
    // Below `warn`, other crates log frames and statements, which hold payloads and tokens.
    let wanted = filter_fn(|about| match about.target().starts_with("amorphos") {
        true => about.is_span() || *about.level() <= *LEVEL.read(),
        false => *about.level() <= (*LEVEL.read()).min(LevelFilter::WARN),
    });
    let layer = fmt::layer()
        .with_writer(|| stderr::Writer)
        .log_internal_errors(false);
    let layer = match json {
        true => layer
            .json()
            .flatten_event(true)
            .with_span_list(false)
            .map_fmt_fields(FirstFields)
            .boxed(),
        false => {
            let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
            let layer = layer.with_ansi(colour).with_target(false);
            layer.map_fmt_fields(FirstFields).boxed()
        }
    };
    let counter = Counter::default();
    let layers = tracing_subscriber::registry().with(spans).with(layer);
    layers.with(counter.clone()).with(wanted).init();
    let log = Log(counter.clone());
    std::thread::spawn(move || {
        let mut reported = 0;
        loop {
            std::thread::sleep(Duration::from_secs(1));
            counter.log_counts(Some(Instant::now()));
            let count = stderr::dropped() - reported;
            if count > 0 && !stderr::is_backed_up() {
                tracing::warn!(target: ALWAYS, count, "log lines were dropped, since standard error did not take them");
                // If this line was lost too, so is its count.
                if stderr::dropped() == reported + count {
                    reported += count;
                }
            }
        }
    });
    log
}

impl Drop for Log {
    fn drop(&mut self) {
        self.0.log_counts(None);
    }
}

impl Counter {
    fn log_counts(&self, now: Option<Instant>) {
        let counts = self.0.lock().take_counts(now);
        for (warning, repeats) in counts {
            let text = format!("again: {}{}", warning.message, warning.fields);
            match warning.is_error {
                true => tracing::error!(target: ALWAYS, repeats, "{text}"),
                false => tracing::warn!(target: ALWAYS, repeats, "{text}"),
            }
        }
    }
}

impl<S: Subscriber> Layer<S> for Counter {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let about = event.metadata();
        if *about.level() > Level::WARN || about.target() == ALWAYS {
            return true;
        }
        let mut warning = Warning {
            is_error: *about.level() == Level::ERROR,
            message: String::new(),
            fields: String::new(),
        };
        event.record(&mut |field: &Field, value: &dyn Debug| match field.name() {
            "message" => warning.message = format!("{value:?}"),
            // The same fault, met by another message.
            "id" => {}
            name => _ = write!(warning.fields, " {name}={value:?}"),
        });
        self.0.lock().admit(about.name(), warning, Instant::now())
    }
}
