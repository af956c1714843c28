//! The log, on standard error.

use std::io::{self, IsTerminal};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::fmt;
use tracing_subscriber::prelude::*;

pub(crate) fn start(level: LevelFilter, json: bool) {
    // Below `warn`, other crates log frames and statements, which hold payloads and tokens.
    let wanted = filter_fn(move |about| match about.target().starts_with("amorphos") {
        true => about.is_span() || *about.level() <= level,
        false => *about.level() <= level.min(LevelFilter::WARN),
    });
    let layer = fmt::layer()
        .with_writer(io::stderr)
        .log_internal_errors(false);
    let layer = match json {
        true => layer
            .json()
            .flatten_event(true)
            .with_span_list(false)
            .boxed(),
        false => {
            let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
            layer.with_ansi(colour).with_target(false).boxed()
        }
    };
    tracing_subscriber::registry()
        .with(layer)
        .with(wanted)
        .init();
}
