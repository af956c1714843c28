//! What a page is asked, and what it answers. `Debug` shows no password.

use amorphos::Failure;
use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};

use crate::json::Json;

/// What a request does to its page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Method {
    /// Reads.
    Get,
    /// Hands over information.
    Post,
    /// Creates, and never changes what exists.
    Put,
    /// Changes, and never creates.
    Update,
    /// Marks as deleted.
    Delete,
}

impl Method {
    pub(crate) const ALL: [Self; 5] =
        [Self::Get, Self::Post, Self::Put, Self::Update, Self::Delete];

    /// Its name on the wire, such as `GET`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Get => "GET",
            Self::Post => "POST",
            Self::Put => "PUT",
            Self::Update => "UPDATE",
            Self::Delete => "DELETE",
        }
    }

    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|method| method.as_str() == name)
    }

    pub(crate) fn writes(self) -> bool {
        !matches!(self, Self::Get | Self::Post)
    }
}

/// The request of every action.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Request {
    /// The page's path, such as `/echo.yamtp`.
    pub page: String,
    /// A string, an array or an object, and not an empty one.
    #[schemars(extend("type" = ["string", "array", "object"]))]
    pub message: Value,
    /// The message's type. The default is `text/plain` for strings, and otherwise `application/json`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mime: Option<String>,
    /// Who is asking. A request with these can be called, but not sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub credentials: Option<Credentials>,
}

impl Request {
    /// `message`, for `page`.
    pub fn new(page: impl Into<String>, message: impl Into<Value>) -> Self {
        Self {
            page: page.into(),
            message: message.into(),
            mime: None,
            credentials: None,
        }
    }

    /// States the message's type.
    #[must_use]
    pub fn mime(mut self, mime: impl Into<String>) -> Self {
        self.mime = Some(mime.into());
        self
    }

    /// Makes the request as a user.
    #[must_use]
    pub fn credentials(mut self, username: impl Into<String>, password: impl Into<String>) -> Self {
        self.credentials = Some(Credentials {
            username: username.into(),
            password: password.into(),
        });
        self
    }
}

/// An account's name and password.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Credentials {
    /// The name.
    pub username: String,
    /// The password.
    pub password: String,
}

// `Debug` leaves out the password.
amorphos_bridge::debug_only! { Credentials { username } }

/// A page's response message, and the answer to every action.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Outcome {
    /// Whether the page did what was asked.
    #[serde(deserialize_with = "flag")]
    pub passes: bool,
    /// What the page gives back.
    #[serde(default)]
    pub data: Value,
    /// Any further properties, such as `reason`.
    #[serde(flatten)]
    pub extra: Map<String, Value>,
    /// `data` with its numbers as they were written, which counts unless `data` has been changed.
    #[serde(skip)]
    pub(crate) exact: Option<Json>,
}

impl Outcome {
    /// The request passes, and gets `data`.
    pub fn pass(data: impl Into<Value>) -> Self {
        Self {
            passes: true,
            data: data.into(),
            extra: Map::new(),
            exact: None,
        }
    }

    /// Like [`pass`](Self::pass), for JSON text. Its numbers reach the client exactly as they are
    /// written, which those of a [`Value`] may not. Text that is not JSON is an `internal` failure.
    pub fn pass_json(data: &str) -> Result<Self, Failure> {
        let data = Json::parse(data.as_bytes()).map_err(|error| {
            tracing::error!(%error, "a YAMTP page's data is not JSON");
            Failure::internal()
        })?;
        Ok(Self::pass_exact(data))
    }

    pub(crate) fn pass_exact(data: Json) -> Self {
        let nearest = Self::pass(data.to_value());
        Self {
            exact: Some(data),
            ..nearest
        }
    }

    /// The request was in order, but does not pass.
    pub fn fail(reason: impl Into<String>) -> Self {
        let extra = Map::from_iter([("reason".into(), reason.into().into())]);
        Self {
            passes: false,
            data: Value::Null,
            extra,
            exact: None,
        }
    }

    /// Why it does not pass, if the page says.
    pub fn reason(&self) -> Option<&str> {
        self.extra.get("reason")?.as_str()
    }
}

pub(crate) fn flag<'de, D: Deserializer<'de>>(from: D) -> Result<bool, D::Error> {
    match Value::deserialize(from)? {
        Value::Bool(flag) => Ok(flag),
        number if number == 0 || number == 1 => Ok(number == 1),
        _ => Err(D::Error::custom("passes must be true, false, 1 or 0")),
    }
}
