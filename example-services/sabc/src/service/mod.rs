//! The actions of `sabc/sessions`, and their payloads. See `spec/sabc.md`.
//!
//! ```no_run
//! use amorphos_sabc::service::{CONNECT, Connect, MESSAGE, Message, Submission};
//!
//! # async fn example(host: amorphos::Host, home: &amorphos::HostName) -> Result<(), amorphos::Error> {
//! let login = Connect::new("ada", Some("correct horse"));
//! let session = host.call(CONNECT.at(home), &login).await?.session;
//! let note = Message::new("1", "Lunch is here").with_header("to", "bob").without_response();
//! host.call(MESSAGE.at(home), &Submission::new(session, note)).await?;
//! # Ok(()) }
//! ```

pub(crate) mod failures;
mod message;
mod payloads;

use std::time::Duration;

use amorphos::{Action, Failure, Host, Protocol, Retransmission};
use amorphos_bridge::{Session, refuse_secrets};

pub use message::Message;
pub use payloads::{Accepted, Connect, Connected, Disconnect, Push, Relayed, Submission};

pub(crate) const NAME: &str = "sabc";
pub(crate) const SERVICE: &str = "sessions";

// A `message` may wait for a `relay`, and that for a `push`, so each gets less than the one before.
const TIMEOUT: Duration = Duration::from_secs(20);
pub(crate) const RELAY_TIMEOUT: Duration = Duration::from_secs(15);
const PUSH_TIMEOUT: Duration = Duration::from_secs(10);

/// Opens a session. It cannot be sent durably with a passcode.
pub const CONNECT: Action<Connect, Connected> =
    Action::new(NAME, SERVICE, "connect").described("Opens a session.");
/// Hands over a message, response or error from a session's client.
pub const MESSAGE: Action<Submission, Accepted> = Action::new(NAME, SERVICE, "message")
    .described("Hands over a message, response or error from a session's client.");
/// Ends a session.
pub const DISCONNECT: Action<Disconnect, Accepted> =
    Action::new(NAME, SERVICE, "disconnect").described("Ends a session.");
/// Called by the server side on the host that opened a session, with something for its client.
pub const PUSH: Action<Push, Accepted> = Action::new(NAME, SERVICE, "push")
    .described("Gives the host that opened a session something for its client.");
/// Carries a message from one host's engine to a client of another's.
pub const RELAY: Action<Relayed, Accepted> =
    Action::new(NAME, SERVICE, "relay").described("Carries a message to a client of this host.");
/// Carries the response to a [`RELAY`] back.
pub const RESPOND: Action<Message, Accepted> =
    Action::new(NAME, SERVICE, "respond").described("Carries the response to a `relay` back.");

pub(crate) fn caller() -> Protocol {
    Protocol::new(NAME, "1.0.0")
        .timeout(TIMEOUT)
        .retransmission(Retransmission::until_answered(Duration::from_secs(3600)))
        .outbox_guard(refuse_secrets(&[
            "/client-passcode",
            "/message/headers/client-passcode",
            "/headers/client-passcode",
        ]))
}

/// Calls [`PUSH`] on the host that opened `session`.
pub(crate) async fn push_to(host: &Host, session: &Session, push: &Push) -> Result<(), Failure> {
    let call = host
        .call(PUSH.at(session.host()), push)
        .timeout(PUSH_TIMEOUT);
    let failed = |error| failures::of_call(session.host(), error);
    call.await.map(drop).map_err(failed)
}
