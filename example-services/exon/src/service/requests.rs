//! The requests of the service's actions. `Debug` shows no token or password.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::id::{id, id_schema};

/// The request of [`GET_ITEM`](super::GET_ITEM) and [`DELETE_ITEM`](super::DELETE_ITEM).
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ItemId {
    /// Which item.
    #[serde(deserialize_with = "id")]
    #[schemars(schema_with = "id_schema")]
    pub id: u64,
    /// A login's token, which deleting needs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<String>,
}

impl ItemId {
    /// The item `id`.
    pub fn new(id: u64) -> Self {
        Self { id, session: None }
    }
}

/// The request of [`ADD_ITEM`](super::ADD_ITEM).
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct NewItem {
    /// Its name, which no other item may have.
    pub name: String,
    /// Its first comment.
    pub comments: String,
    /// A login's token. Without one the author is `anon`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<String>,
}

impl NewItem {
    /// An item and its first comment.
    pub fn new(name: impl Into<String>, comments: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            comments: comments.into(),
            session: None,
        }
    }
}

/// The request of [`ADD_COMMENT`](super::ADD_COMMENT).
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct NewComment {
    /// Which item.
    #[serde(deserialize_with = "id")]
    #[schemars(schema_with = "id_schema")]
    pub id: u64,
    /// The comment.
    pub comments: String,
    /// A login's token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<String>,
}

impl NewComment {
    /// A comment on the item `id`.
    pub fn new(id: u64, comments: impl Into<String>) -> Self {
        Self {
            id,
            comments: comments.into(),
            session: None,
        }
    }
}

macro_rules! with_sessions {
    ($($request:ident),*) => {$(
        impl $request {
            /// Makes the request as the user who was given `token`.
            #[must_use]
            pub fn session(mut self, token: impl Into<String>) -> Self {
                self.session = Some(token.into());
                self
            }
        }
    )*};
}

with_sessions!(ItemId, NewItem, NewComment);

amorphos_bridge::debug_only! {
    ItemId { id }
    NewItem { name, comments }
    NewComment { id, comments }
    Login { username }
}

/// The request of [`AUTHENTICATE`](super::AUTHENTICATE).
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Login {
    /// The account's name.
    pub username: String,
    /// Its password.
    pub password: String,
}

impl Login {
    /// A name and its password.
    pub fn new(username: impl Into<String>, password: impl Into<String>) -> Self {
        Self {
            username: username.into(),
            password: password.into(),
        }
    }
}
