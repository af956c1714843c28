//! The actions of the protocol `mira`, and their payloads. See `spec/mira.md`.
//!
//! ```no_run
//! use amorphos_mira::service::{InSession, LOG_IN, Login, POST, Post};
//!
//! # async fn example(host: amorphos::Host) -> Result<(), Box<dyn std::error::Error>> {
//! let home = "b.example".parse()?;
//! let login = Login::new("ada".parse()?, "correct horse".parse()?);
//! let session = host.call(LOG_IN.at(&home), &login).await?.session;
//!
//! let post = Post::new("team".parse()?, "The build is green.".parse()?);
//! host.call(POST.at(&home), &InSession::new(&session, post)).await?;
//! # Ok(()) }
//! ```

/// Declares payloads. Each has `new`, which takes the fields before the `;`; the rest are optional.
macro_rules! payloads {
    ($(
        $(#[$doc:meta])*
        $name:ident {
            $($(#[$about:meta])* $field:ident: $kind:ty),* ;
            $($(#[$optional_about:meta])* $optional:ident: $optional_kind:ty),*
        }
    )*) => {$(
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        #[serde(rename_all = "kebab-case")]
        #[non_exhaustive]
        pub struct $name {
            $($(#[$about])* pub $field: $kind,)*
            $(
                $(#[$optional_about])*
                #[serde(default, skip_serializing_if = "Option::is_none")]
                pub $optional: Option<$optional_kind>,
            )*
        }

        impl $name {
            /// Makes one, without its optional fields.
            pub fn new($($field: $kind),*) -> Self {
                Self { $($field,)* $($optional: None,)* }
            }
        }
    )*};
}

mod events;
pub(crate) mod federation;
mod groups;
mod messages;
mod name;
mod text;
mod users;
mod utilities;

use std::time::Duration;

use amorphos::{Action, Failure, Protocol};
use amorphos_bridge::refuse_secrets;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use events::*;
pub use groups::*;
pub use messages::*;
pub use name::Name;
pub use text::{Password, Text};
pub(crate) use text::{is_quote, is_unwritable};
pub use users::*;
pub use utilities::*;

pub(crate) const PROTOCOL: &str = "mira";
pub(crate) const NO_SESSION: &str = "no-session";

/// An action that a logged-in user takes.
pub type SessionAction<Q, A> = Action<InSession<Q>, A>;

/// A request `Q`, with the token that [`LOG_IN`] gave among its fields.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(description = "")]
pub struct InSession<Q> {
    /// The token that `log-in` gave.
    pub(crate) session: String,
    #[serde(flatten)]
    pub(crate) request: Q,
}

impl<Q> InSession<Q> {
    /// `request`, as the user whose `session` this is.
    pub fn new(session: &str, request: Q) -> Self {
        let session = session.to_owned();
        Self { session, request }
    }
}

pub(crate) fn protocol() -> Protocol {
    Protocol::new(PROTOCOL, "1.0.0")
        // Longer than an upstream, or a third host, is given.
        .timeout(Duration::from_secs(20))
        .outbox_guard(refuse_secrets(&["/password"]))
}

pub(crate) fn no_session() -> Failure {
    Failure::new(NO_SESSION, "the session has ended; log in again")
}

// `Debug` leaves out the token and the request.
amorphos_bridge::debug_only! { InSession<Q> {} }
