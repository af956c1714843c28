//! Exon's reply document. Its sentences are part of the protocol, since clients compare them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::id::id;

pub(crate) const ANONYMOUS: &str = "anon";
const NOT_LOGGED_IN: &str = "Unauthorized action - User not logged in";

/// Exon's reply, and the answer to every action. A refusal by Exon's own rules is one of these with
/// [`Status::Error`], not a failure.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Document {
    /// Whether the request was carried out.
    pub status: Status,
    /// One of the sentences in `spec/exon.md`.
    pub message: String,
    /// What the sentence is about.
    pub data: Data,
    /// The token of a successful login.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<String>,
}

// `Debug` leaves out the token.
amorphos_bridge::debug_only! { Document { status, message, data } }

/// A [`Document`]'s `status`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Status {
    /// `success`
    Success,
    /// `error`
    Error,
}

/// A [`Document`]'s `data`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Data {
    /// `null`
    Nothing,
    /// An item's id.
    Id(u64),
    /// A user's name, an id in some errors, or nothing.
    Text(String),
    /// An item.
    Item(Item),
}

/// An item on record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Item {
    /// Its name, as it was typed.
    pub name: String,
    /// A number that no other item ever has.
    #[serde(deserialize_with = "id")]
    pub id: u64,
    /// When it was added, in UTC, as `2015-12-29 00:12:04`.
    pub date: String,
    /// Its comments, a line each.
    pub comments: String,
    /// Who added it, or `anon`.
    #[serde(default = "anonymous")]
    pub author: String,
}

fn anonymous() -> String {
    ANONYMOUS.into()
}

impl Document {
    /// Whether the status is `success`.
    pub fn is_success(&self) -> bool {
        self.status == Status::Success
    }

    /// The id of the item that was added, commented on or deleted.
    pub fn id(&self) -> Option<u64> {
        match self.data {
            Data::Id(id) if self.is_success() => Some(id),
            _ => None,
        }
    }

    /// The item that was asked for.
    pub fn item(&self) -> Option<&Item> {
        match &self.data {
            Data::Item(item) => Some(item),
            _ => None,
        }
    }

    pub(crate) fn new(status: Status, message: impl Into<String>, data: Data) -> Self {
        Self {
            status,
            message: message.into(),
            data,
            session: None,
        }
    }

    pub(crate) fn success(message: &str, data: Data) -> Self {
        Self::new(Status::Success, message, data)
    }

    pub(crate) fn error(message: &str, data: Data) -> Self {
        Self::new(Status::Error, message, data)
    }

    pub(crate) fn not_logged_in(data: Data) -> Self {
        Self::error(NOT_LOGGED_IN, data)
    }

    pub(crate) fn is_not_logged_in(&self) -> bool {
        self.message == NOT_LOGGED_IN
    }

    pub(crate) fn comment_refused(id: u64) -> Self {
        Self::error("Could not add new comment.", Data::Id(id))
    }

    pub(crate) fn protocol_error() -> Self {
        Self::error(
            "Protocol error, please refer to the documentation",
            Data::Nothing,
        )
    }

    pub(crate) fn is_protocol_error(&self) -> bool {
        self.message == Self::protocol_error().message
    }

    pub(crate) fn unavailable() -> Self {
        Self::error("Service unavailable, please try again later", Data::Nothing)
    }

    pub(crate) fn too_many_connections() -> Self {
        Self::error(
            "Too many connections, please try again later",
            Data::Nothing,
        )
    }
}
