//! sABC as an Amorphos service protocol: sessions whose clients message each other across hosts.
//! See `docs/sabc.md` and `spec/sabc.md`.
//!
//! ```no_run
//! use amorphos_sabc::{Bridge, Settings};
//!
//! # async fn example(config: amorphos::Config) -> Result<(), Box<dyn std::error::Error>> {
//! let settings = Settings::default()
//!     .listen("127.0.0.1:8880".parse()?)
//!     .websocket_listen("127.0.0.1:8881".parse()?)
//!     .anonymous(true);
//! let (protocol, launcher) = settings.prepare();
//! let host = amorphos::builder(config).protocol(protocol).start().await?;
//! launcher.launch(&host).await?;
//! host.run().await?;
//! # Ok(()) }
//! ```
//!
//! | to | see |
//! | --- | --- |
//! | run the bridge | [`Settings`] |
//! | decide what messages do | [`Handler`], [`Exchange`], [`Relay`] |
//! | use the service without a native client | [`service`] |

mod bridge;
#[cfg(feature = "unstable-codec")]
#[allow(missing_docs)]
pub mod codec;
#[cfg(not(feature = "unstable-codec"))]
#[allow(unreachable_pub, unused_imports)]
mod codec;
mod engine;
mod frames;
mod handlers;
mod listener;
pub mod service;
mod settings;
mod upstream;
mod watch;

pub use amorphos_bridge::{
    Account, Accounts, Bridge, Configured, Launcher, Limits, Listeners, LiveAllow, Options,
};
pub use async_trait::async_trait;
pub use engine::{Exchange, Handler, Relay};
pub use service::Message;
pub use settings::Settings;
