//! The requests and answers of the service's actions. `Debug` shows no passcode or token.

use std::ops::Not;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Message;

amorphos_bridge::debug_only! {
    Connect { client_id }
    Connected { session_id, expires_in_ms }
    Submission { message }
    Disconnect { abrupt }
}

/// Every answer's `status`, which is `ok`.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Status {
    #[default]
    Ok,
}

/// The request of [`CONNECT`](super::CONNECT).
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Connect {
    /// Who is connecting.
    pub client_id: String,
    /// The password of that account.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_passcode: Option<String>,
}

impl Connect {
    /// A login, which is anonymous if it has no passcode.
    pub fn new(client_id: impl Into<String>, client_passcode: Option<&str>) -> Self {
        Self {
            client_id: client_id.into(),
            client_passcode: client_passcode.map(str::to_owned),
        }
    }
}

/// The answer to [`CONNECT`](super::CONNECT).
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Connected {
    status: Status,
    /// The secret token for the session's requests. It works only for the host that connected.
    pub session: String,
    /// The name that pushes give the session.
    pub session_id: String,
    /// How long the session lasts from now, in milliseconds.
    pub expires_in_ms: u64,
}

impl Connected {
    pub(crate) fn new(token: String, id: &str, expires: std::time::SystemTime) -> Self {
        let left = expires.duration_since(std::time::SystemTime::now());
        Self {
            status: Status::Ok,
            session: token,
            session_id: id.to_owned(),
            expires_in_ms: left.unwrap_or_default().as_millis() as u64,
        }
    }
}

/// The request of [`MESSAGE`](super::MESSAGE).
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Submission {
    /// The session's token.
    pub session: String,
    /// What its client says.
    pub message: Message,
}

impl Submission {
    /// `message`, from the session that has the token `session`.
    pub fn new(session: impl Into<String>, message: Message) -> Self {
        Self {
            session: session.into(),
            message,
        }
    }
}

/// The answer to every action but [`CONNECT`](super::CONNECT).
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Accepted {
    status: Status,
    /// The response to a [`Submission`], if there is one at once. Any other comes as a [`Push`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub response: Option<Message>,
}

impl Accepted {
    pub(crate) fn with(response: Option<Message>) -> Self {
        Self {
            status: Status::Ok,
            response,
        }
    }
}

/// The request of [`DISCONNECT`](super::DISCONNECT).
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Disconnect {
    /// The session's token.
    pub session: String,
    /// Whether its client has gone already, so that nothing in flight is worth waiting for.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub abrupt: bool,
}

impl Disconnect {
    /// A graceful end to the session that has the token `session`.
    pub fn new(session: impl Into<String>) -> Self {
        Self {
            session: session.into(),
            abrupt: false,
        }
    }

    pub(crate) fn abrupt(session: String) -> Self {
        Self {
            session,
            abrupt: true,
        }
    }
}

/// The request of [`PUSH`](super::PUSH).
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Push {
    /// As in [`Connected::session_id`].
    pub session_id: String,
    /// For the session's client.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<Message>,
    /// Whether the server has ended the session.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub disconnecting: bool,
}

impl Push {
    /// `message`, for the client of a session.
    pub fn new(session_id: impl Into<String>, message: Message) -> Self {
        Self {
            session_id: session_id.into(),
            message: Some(message),
            disconnecting: false,
        }
    }

    /// The end of a session.
    pub fn end(session_id: impl Into<String>) -> Self {
        Self {
            session_id: session_id.into(),
            message: None,
            disconnecting: true,
        }
    }
}

/// The request of [`RELAY`](super::RELAY).
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Relayed {
    /// A client of the calling host, without `@`.
    pub from: String,
    /// A client of the host that is called, without `@`.
    pub to: String,
    /// Its `msg-id` is the calling host's, and is what [`RESPOND`](super::RESPOND) will name.
    pub message: Message,
}

impl Relayed {
    /// `message`, from a client here to a client there.
    pub fn new(from: impl Into<String>, to: impl Into<String>, message: Message) -> Self {
        Self {
            from: from.into(),
            to: to.into(),
            message,
        }
    }
}
