//! Integration tests, a module per topic.

mod behaviour;
mod store;
mod support;
