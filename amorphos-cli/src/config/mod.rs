//! The configuration file and its overrides. See `docs/configuration.md`.

mod bridges;
mod changes;
pub(crate) mod feeds;
mod files;
mod limits;
mod program;
mod section;
mod services;
mod settings;
mod telemetry;
mod value;

pub(crate) use bridges::{BRIDGES, Bridged};
pub(crate) use changes::{Changes, Given};
pub(crate) use services::{Allowed, Forwarded, Guarded};
pub(crate) use settings::{CONNECTIONS, DEFAULT_FILE, FILE_VARIABLE, Settings};
