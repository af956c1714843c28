//! The host's database: when it is opened, its own tables, and their pruning. Nothing here reads a
//! message.

mod database;
mod owner;
mod pruning;
mod timeline;

pub(crate) use database::{Database, SCHEMA, Storage};
pub(crate) use owner::Owner;
pub(crate) use pruning::prune;
pub(crate) use timeline::StoredTime;
#[cfg(test)]
pub(crate) use timeline::Timeline;
