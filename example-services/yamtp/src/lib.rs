//! YAMTP, JSON messages to pages over TLS, as the Amorphos service protocol `yamtp`, with a listener
//! for its native clients and for `curl`. See `docs/yamtp.md` and `spec/yamtp.md`.
//!
//! ```
//! use amorphos_yamtp::service::{POST, Request};
//! use amorphos_yamtp::{Bridge, Method, Outcome, Page, PageCall, Settings};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let shout = Page::new().on(Method::Post, async |call: PageCall| {
//!     let text: String = call.parse()?;
//!     Ok(Outcome::pass(text.to_uppercase()))
//! });
//! let (protocol, launcher) = Settings::default().page("/shout.yamtp", shout).prepare();
//! let host = amorphos::testing::Network::new().start("a.example", [protocol]).await?;
//! launcher.launch(&host).await?;
//!
//! let outcome = host.call(POST.at(host.name()), &Request::new("/shout.yamtp", "hello")).await?;
//! assert_eq!(outcome.data, "HELLO");
//! # Ok(()) }
//! ```

#[cfg(feature = "unstable-codec")]
#[allow(missing_docs)]
pub mod codec;
#[cfg(not(feature = "unstable-codec"))]
#[allow(unreachable_pub, unused_imports)]
mod codec;
mod engine;
#[allow(unreachable_pub)]
mod exact;
mod handlers;
#[allow(unreachable_pub)]
mod json;
mod listener;
mod message;
mod page;
mod records;
pub mod service;
mod settings;
mod upstream;

pub use amorphos_bridge::{
    Account, Accounts, Bridge, Configured, Launcher, Limits, Listeners, LiveAllow, Options,
};
pub use message::{Method, Outcome};
pub use page::{Page, PageCall};
pub use settings::Settings;
