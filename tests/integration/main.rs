//! Integration tests, a module per topic.

mod cli;
mod delivery;
mod federation;
mod store;
mod support;
mod wire;
