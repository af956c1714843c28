//! The `amorphos` daemon and its command line. This crate has no API: see `docs/cli.md`.

mod admin;
mod commands;
mod config;
mod daemon;
mod demo;
mod duration;
mod http_client;
mod output;
mod text;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

/// A command's error is only ever shown, so its text is all that matters.
type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Runs the command that the process was given.
#[doc(hidden)]
pub fn main() -> ExitCode {
    let command = commands::Cli::parse().command;
    let run = || {
        let runtime = command.runtime().enable_all().build()?;
        let outcome = runtime.block_on(command.run());
        // A lookup or a read that blocks must not hold up the exit.
        runtime.shutdown_background();
        outcome
    };
    let Err(error) = run() else {
        return ExitCode::SUCCESS;
    };
    // A reader such as `head` has seen enough.
    if error.downcast_ref::<io::Error>().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) {
        return ExitCode::FAILURE;
    }
    _ = writeln!(io::stderr(), "error: {error}");
    ExitCode::FAILURE
}

/// Reads a configuration as `serve` would, for the fuzz target and the property test.
#[doc(hidden)]
pub fn check_configuration(text: &str, variables: BTreeMap<String, String>) -> Result<(), String> {
    config::Settings::parse("amorphos.toml".as_ref(), text, variables).map(drop)
}
