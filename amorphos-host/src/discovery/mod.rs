//! Who other hosts are: their information, fetched once for all who want it, and kept for a while.

mod cache;
mod directory;
mod fetch;
mod lookups;

pub(crate) use cache::Known;
pub use directory::Directory;
pub(crate) use fetch::{PATHS, Web};
pub(crate) use lookups::{Discovery, within};
