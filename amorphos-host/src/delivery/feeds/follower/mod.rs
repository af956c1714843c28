//! The side that follows. It keeps the cursor, and believes nothing that it has not checked.

mod batch;
mod followers;
mod following;
mod listing;
mod position;
mod reader;
mod remote;
mod renewals;
mod running;
mod schedule;
mod source;
mod table;
mod turn;
mod watcher;

pub(crate) use batch::{Batch, EventHandlers};
pub(crate) use followers::Followers;
pub use following::Following;
pub use listing::{Follow, FollowState, FollowedFeed};
pub use reader::Reader;
pub(crate) use remote::Remote;
