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
//! The rest is what a bridge is made of. The four of this project are examples of its use.
//!
//! | to | see |
//! | --- | --- |
//! | declare its settings | [`settings!`], [`host_and_port`] |
//! | talk to a native client | [`Listeners::serve`], [`ClientContext`], [`Stream`], [`Lines`], [`Prefix`] |
//! | compare names | [`normalised`], [`spellings`] |
//! | log users in | [`Sessions`], [`refuse_secrets`] |
//! | write to a client unasked | [`PushQueues`] |
//! | use a native server | [`Upstream`], [`SessionRouter`] |

mod accounts;
mod backoff;
mod bridge;
mod client_context;
mod debug;
mod limits;
mod lines;
mod listeners;
mod names;
mod notes;
mod options;
mod password;
mod prefix;
mod push_queues;
mod session_router;
mod sessions;
mod stream;
mod upstream;

use amorphos::store::Schema;

pub use accounts::{Account, Accounts};
pub use bridge::{Bridge, Configured, Launcher};
pub use client_context::{ClientContext, Ending};
pub use limits::Limits;
pub use lines::{BadLine, Lines};
pub use listeners::Listeners;
pub use names::{normalised, spellings};
pub use notes::take_notes;
pub use options::{LiveAllow, Options, host_and_port};
pub use password::{Hashed, refuse_secrets};
pub use prefix::Prefix;
pub use push_queues::{PushQueue, PushQueues};
pub use session_router::{Reply, SessionRequests, SessionRouter};
pub use sessions::{Session, Sessions};
pub use stream::{Reader, Stream, Writer};
pub use upstream::Upstream;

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
