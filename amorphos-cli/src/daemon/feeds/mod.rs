//! `[[feed]]` and `[[follow]]` on a running host. See `docs/feeds.md`.

mod follows;
mod posting;
mod published;

pub(super) use follows::{check_follows, store_follows};
pub(super) use posting::{Targets, with_posting};
pub(super) use published::declare;
