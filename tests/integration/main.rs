//! Integration tests, a module per topic.

mod behaviour;
mod cli;
mod store;
mod support;
