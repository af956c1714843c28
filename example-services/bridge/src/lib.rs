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
//! | to | see |
//! | --- | --- |
//! | configure a bridge | [`Configured`], [`Options`], [`Limits`], [`LiveAllow`] |
//! | start and stop it | [`Bridge`], [`Launcher`], [`Listeners`] |
//! | manage its users | [`Accounts`], [`SCHEMA`] |
//!
//! The crate also holds the parts that the four bridges are made of. Those are hidden from this
//! documentation. Hidden items, here and in the bridges' crates, are not part of the API, and may
//! change in any release.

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
pub use bridge::{Bridge, Configured, Launcher};
pub use limits::Limits;
pub use listeners::Listeners;
pub use options::{LiveAllow, Options};

#[doc(hidden)]
pub use {
    backoff::{Backoff, delay_failed_login},
    clients::{Client, Clients},
    lines::{BadLine, Lines},
    options::host_and_port,
    password::{Hashed, refuse_secrets},
    sessions::{Session, Sessions},
    stream::{Reader, Stream, Writer},
    tethers::{Reply, Tether, Tethers},
    upstream::Upstream,
    visit::{Ending, Visit},
};

/// The tables of [`Accounts`] and their sessions. Every bridge's protocol registers it.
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

// These hold connections, secrets or payloads.
amorphos::opaque_debug! {
    Client<T>, Clients<T>, Hashed, Reader, Reply<A>, Stream, Tether<Q, A>, Tethers<Q, A>, Upstream,
    Visit, Writer
}
