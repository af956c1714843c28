//! The side that publishes. It keeps each event once, and nothing on disk for any follower.

mod erasing;
mod feed;
mod hints;
mod keys;
mod log;
mod pages;
mod publishing;
mod retention;
mod serving;
mod watches;

pub use erasing::Erasure;
pub(crate) use feed::Declared;
pub use feed::Feed;
pub use publishing::Publishing;
pub(crate) use serving::Publisher;
