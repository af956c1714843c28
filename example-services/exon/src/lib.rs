//! Exon, a record of items and comments on them, as the Amorphos service protocol `exon`, with a
//! listener for its native clients. See `docs/exon.md` and `spec/exon.md`.
//!
//! ```
//! use amorphos_exon::service::{ADD_ITEM, GET_ITEM, ItemId, NewItem};
//! use amorphos_exon::{Bridge, Settings};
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

#[cfg(feature = "unstable-codec")]
#[allow(missing_docs)]
pub mod codec;
#[cfg(not(feature = "unstable-codec"))]
#[allow(unreachable_pub, unused_imports)]
mod codec;
mod engine;
mod handlers;
mod listener;
pub mod service;
mod settings;
mod upstream;

pub use amorphos_bridge::{
    Account, Accounts, Bridge, Configured, Launcher, Limits, Listeners, LiveAllow, Options,
};
pub use settings::Settings;
