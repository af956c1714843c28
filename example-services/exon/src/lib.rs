//! Exon, a record of items and comments on them, as the Amorphos service protocol `exon`, with a
//! listener for its native clients. See `docs/exon.md` and `spec/exon.md`.
//!
//! ```
//! use amorphos_bridge::Bridge;
//! use amorphos_exon::{ADD_ITEM, GET_ITEM, ItemId, NewItem, Settings};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (protocol, launcher) = Settings::default().listen("127.0.0.1:0".parse()?).prepare();
//! let host = amorphos::testing::Network::new().start("a.example", [protocol]).await?;
//! let listeners = launcher.launch(&host).await?;
//!
//! let added = host.call(ADD_ITEM.at(host.name()), &NewItem::new("Engine", "May explode.")).await?;
//! let id = added.id().ok_or("not added")?;
//! let found = host.call(GET_ITEM.at(host.name()), &ItemId::new(id)).await?;
//! assert_eq!(found.item().ok_or("not found")?.author, "anon");
//! listeners.drain().await;
//! # Ok(()) }
//! ```

#[doc(hidden)]
pub mod codec;
mod document;
mod engine;
mod listener;
mod requests;
mod service;
mod settings;
mod upstream;

pub use document::{Data, Document, Item, Status};
pub use requests::{ItemId, Login, NewComment, NewItem};
pub use service::{ADD_COMMENT, ADD_ITEM, AUTHENTICATE, DELETE_ITEM, GET_ITEM};
pub use settings::Settings;
