//! The host's database: when it is opened, its own tables, and their pruning. Nothing here reads a
//! message.

mod database;
mod pruning;

pub(crate) use database::{Database, SCHEMA, Storage};
pub(crate) use pruning::prune;
