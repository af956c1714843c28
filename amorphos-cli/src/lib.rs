//! The `amorphos` daemon and its command line, which `docs/cli.md` describes. A program of your own
//! can run it whole, or check a configuration for it; its parts are private.

mod admin;
mod commands;
mod config;
mod daemon;
mod demo;
mod duration;
mod http_client;
mod outcome;
mod output;
mod ownership;
mod paths;
mod signals;
mod stderr;
mod telemetry;
mod text;
mod version;

use std::collections::BTreeMap;
use std::io;
use std::process::ExitCode;

use clap::Parser;

/// Runs the command in the process's arguments, as the `amorphos` program does.
pub fn main() -> ExitCode {
    let command = commands::Cli::parse().command;
    let run = || {
        let runtime = command.runtime().enable_all().build()?;
        let outcome = runtime.block_on(command.run());
        // A lookup or a read that blocks must not hold up the exit.
        runtime.shutdown_background();
        outcome
    };
    let outcome = run();
    // A reader such as `head` has seen enough.
    if let Err(error) = &outcome
        && error.downcast_ref().map(io::Error::kind) != Some(io::ErrorKind::BrokenPipe)
    {
        stderr::note!("error: {error}");
    }
    stderr::flush();
    outcome.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// Reads `text` as `serve` would read `amorphos.toml`, with `variables` as its `AMORPHOS_*`
/// environment. The error has every mistake, one a line, each with its place.
pub fn check_configuration(text: &str, variables: BTreeMap<String, String>) -> Result<(), String> {
    config::Settings::parse("amorphos.toml".as_ref(), text, variables).map(drop)
}
