//! Mira's lines, read and written without I/O. Whatever is written is read back as the same.

mod command;
mod query;
mod reply;
mod words;

use amorphos_bridge::Lines;

pub use command::Command;
pub use query::{GroupField, UserField};
pub use reply::{NO_COMMAND, Reply};
pub use words::{split, token};

/// What cuts a client's bytes into lines.
pub fn lines() -> Lines {
    Lines::new(crate::limits::LINE_BYTES)
}

/// The reason of the `E` that answers a query without results, which would otherwise get no reply.
pub(crate) const NO_MATCH: &str = "nothing matches";
