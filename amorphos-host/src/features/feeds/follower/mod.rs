//! The side that follows. It keeps the cursor, and believes nothing that it has not checked.

mod batch;
mod bookmark;
mod changes;
mod followers;
mod following;
mod handlers;
mod listing;
mod pace;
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

use batch::Batch;
pub(crate) use followers::Followers;
pub use following::Following;
pub(crate) use handlers::EventHandler;
pub use listing::{Follow, FollowState, FollowedFeed};
pub use reader::Reader;
pub(crate) use remote::Remote;
