//! Feeds: an event is published once, and every follower gets it once and in order, however late it
//! comes. See `docs/feeds.md`.
//!
//! ```
//! # use amorphos_core::Failure;
//! # use amorphos_host::{Context, Event, Feed, Host, Protocol};
//! # #[derive(serde::Serialize, serde::Deserialize)] struct Post { text: String }
//! async fn show(_: Context, event: Event<Post>) -> Result<(), Failure> {
//!     if let Some(post) = event.payload {
//!         println!("{} #{}: {}", event.topic, event.number, post.text);
//!     }
//!     Ok(())
//! }
//!
//! let blog = Protocol::new("blog", "1.0.0").feed(Feed::new("posts")).on_event("posts", show);
//!
//! # async fn example(a: Host, b: Host) -> Result<(), amorphos_host::Error> {
//! b.publish("blog/posts", "ada", &Post { text: "hello".into() }).await?;
//! a.follow("b.example/blog/posts").topic("ada").from_start().await?;
//! # Ok(()) }
//! ```

// `watches`, `position`, `renewals` and `schedule` decide, as plain state that is given the time.
// The rest acts on what they decide.

mod address;
mod declaring;
mod event;
mod follower;
mod handle;
mod publisher;
mod tables;
mod wire;

pub use address::FeedAddress;
pub(crate) use declaring::{check, install, replace};
pub use event::Event;
use follower::Followers;
pub use follower::{Follow, FollowState, FollowedFeed, Following, Reader};
pub use handle::{FeedStats, Feeds};
pub(crate) use publisher::Declared;
use publisher::Publisher;
pub use publisher::{Erasure, Feed, Publishing};
use tables::SCHEMA;
