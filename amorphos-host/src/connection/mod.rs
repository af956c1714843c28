//! What a connection protocol implements, and what the host gives it to work with.
//!
//! A [`ConnectionProtocol`] authenticates the other host and moves packets. The host does the rest
//! for all of them alike: choosing among them, falling back, redialling, batching, sender
//! validation and limits. The `own_connection` example is a complete one.

mod authentication;
mod gateway;
mod poster;
mod protocol;

pub use async_trait::async_trait;
/// The version of axum, 0.8, that routes are written for.
pub use axum;

pub use authentication::Token;
pub use gateway::Gateway;
pub use poster::Poster;
pub use protocol::ConnectionProtocol;
pub(crate) use protocol::{Connections, Plugged};

pub use crate::base::Refusal;
pub use crate::discovery::Directory;
pub use crate::peer::{Closing, Inlet, Link, Proof};
