//! Mira, a line protocol for group chat, as an Amorphos service protocol. Users of different hosts
//! share a group by naming it `team@b.example`. See `docs/mira.md` and `spec/mira.md`.
//!
//! ```no_run
//! use amorphos::HostList;
//! use amorphos_mira::{Bridge, Registration, Settings};
//!
//! # async fn example(config: amorphos::Config) -> Result<(), Box<dyn std::error::Error>> {
//! let (protocol, launcher) = Settings::default()
//!     .listen("127.0.0.1:7000".parse()?)
//!     .registration(Registration::Open)
//!     .allow(HostList::new(["b.example"])?)
//!     .prepare();
//! let host = amorphos::builder(config).protocol(protocol).start().await?;
//! launcher.launch(&host).await?;
//! host.run().await?;
//! # Ok(()) }
//! ```
//!
//! | to | see |
//! | --- | --- |
//! | run it | [`Settings`] |
//! | call it from Rust | [`service`] |
//! | give groups a tool of your own | [`Utility`] |

mod backend;
#[cfg(feature = "unstable-codec")]
#[allow(missing_docs)]
pub mod codec;
#[cfg(not(feature = "unstable-codec"))]
#[allow(unreachable_pub, unused_imports)]
mod codec;
mod engine;
mod limits;
mod listener;
pub mod service;
mod settings;
mod upstream;

pub use amorphos_bridge::{
    Account, Accounts, Bridge, Configured, Launcher, Limits, Listeners, LiveAllow, Options,
};
pub use engine::{Usage, Utility};
pub use settings::{Registration, Settings};
