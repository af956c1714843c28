//! Several hosts in one test, with no sockets, over links that can be cut, delayed, and made to lose
//! or repeat packets.
//!
//! Everything here keeps tokio's time, so under `#[tokio::test(start_paused = true)]` timeouts and
//! back-offs pass at once.
//!
//! ```
//! use amorphos::testing::Network;
//! use amorphos::{Context, ErrorKind, Payload, Protocol, Service};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let echo = Service::new("wall").action("echo", async |_: Context, sound: Payload| Ok(sound));
//! let network = Network::new();
//! let a = network.start("a.example", []).await?;
//! network.start("b.example", [Protocol::new("cave", "1.0.0").service(echo)]).await?;
//!
//! network.cut("a.example", "b.example");
//! let error = a.call::<_, ()>("b.example/cave/wall/echo", &()).await.unwrap_err();
//! assert_eq!(error.kind(), ErrorKind::Unreachable);
//! assert!(!error.may_have_been_delivered());
//! # Ok(()) }
//! ```

mod faults;
mod memory;
mod network;
mod wires;

pub use faults::Faults;
pub use network::Network;

use crate::{Host, Protocol, StartError};

/// Starts a host called `test.example`, alone on a network of its own and with a temporary database.
/// Use [`Host::call_as`] to call its handlers as any sender.
pub async fn host(protocols: impl IntoIterator<Item = Protocol>) -> Result<Host, StartError> {
    Network::new().start("test.example", protocols).await
}
