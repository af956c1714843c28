//! What bridges share. A bridge offers an existing protocol as an Amorphos service, and lets that
//! protocol's own clients use the service of any host. See `docs/bridges.md`.
//!
//! Every bridge starts in the same way, from its settings:
//!
//! ```no_run
//! use amorphos_bridge::Bridge;
//!
//! # async fn example(config: amorphos::Config, settings: &dyn Bridge) -> Result<(), Box<dyn std::error::Error>> {
//! let (protocol, launcher) = settings.prepare();
//! let host = amorphos::builder(config).protocol(protocol).start().await?;
//! let listeners = launcher.launch(&host).await?;
//!
//! tokio::signal::ctrl_c().await?;
//! listeners.drain().await;
//! host.shutdown().await;
//! # Ok(()) }
//! ```
//!
//! | to write a bridge's | see |
//! | --- | --- |
//! | settings | [`settings!`], [`Options`], [`Limits`], [`Bridge`] |
//! | listener | [`Listeners`], [`Visit`], [`Stream`], [`Lines`] |
//! | logins | [`Accounts`], [`Sessions`], [`SCHEMA`], [`refuse_secrets`] |
//! | upstream client | [`Upstream`], [`Tethers`] |
//! | pushes to native clients | [`Clients`], [`Options::push_guard`] |

mod accounts;
mod backoff;
mod bridge;
mod clients;
mod limits;
mod lines;
mod listeners;
mod options;
mod password;
mod sessions;
mod stream;
mod tethers;
mod upstream;
mod visit;

use amorphos::store::Schema;

pub use accounts::{Account, Accounts};
#[doc(hidden)]
pub use backoff::Backoff;
pub use backoff::delay_failed_login;
pub use bridge::{Bridge, Configured, Launcher};
pub use clients::{Client, Clients};
pub use limits::Limits;
pub use lines::{BadLine, Lines};
pub use listeners::Listeners;
#[doc(hidden)]
pub use options::host_and_port;
pub use options::{LiveAllow, Options};
pub use password::{Hashed, refuse_secrets};
pub use sessions::{Session, Sessions};
pub use stream::{Reader, Stream, Writer};
pub use tethers::{Reply, Tether, Tethers};
pub use upstream::Upstream;
pub use visit::{Ending, Visit};

/// The tables of [`Accounts`] and [`Sessions`]. Every bridge's protocol registers it.
pub const SCHEMA: Schema = Schema::new(
    "bridge",
    &["CREATE TABLE bridge_accounts (
    id BIGSERIAL PRIMARY KEY,
    protocol TEXT NOT NULL,
    name TEXT NOT NULL,
    hash TEXT NOT NULL,
    UNIQUE (protocol, name)
);
CREATE TABLE bridge_sessions (
    seq BIGSERIAL PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    protocol TEXT NOT NULL,
    host TEXT NOT NULL,
    name TEXT NOT NULL,
    account BIGINT,
    replica TEXT NOT NULL,
    expires BIGINT NOT NULL
);
CREATE INDEX bridge_sessions_by_name ON bridge_sessions (protocol, name);
CREATE INDEX bridge_sessions_by_host ON bridge_sessions (protocol, host);
CREATE INDEX bridge_sessions_by_expiry ON bridge_sessions (protocol, expires)"],
);
