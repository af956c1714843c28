//! Integration tests, a module per topic.

mod store;
mod support;
