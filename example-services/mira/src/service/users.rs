//! The service `users`. No answer holds a password, or another user's e-mail address.

use amorphos::{Action, Failure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Name, PROTOCOL, Password, SessionAction, Text};

/// Makes an account, where registration is open.
pub const REGISTER: Action<Register, Registered> =
    Action::new(PROTOCOL, "users", "register").described("Makes an account.");
/// Opens a session for the calling host.
pub const LOG_IN: Action<Login, LoggedIn> =
    Action::new(PROTOCOL, "users", "log-in").described("Opens a session for the calling host.");
/// Ends the session.
pub const LOG_OUT: SessionAction<(), ()> =
    Action::new(PROTOCOL, "users", "log-out").described("Ends the session.");
/// Searches the users.
pub const FIND_USERS: SessionAction<UserFilter, Found<User>> =
    Action::new(PROTOCOL, "users", "find").described("Searches the users.");

payloads! {
    /// The request of [`REGISTER`].
    Register {
        /// The new user's name.
        username: Name,
        /// Shown to nobody else.
        email: Text,
        /// The password.
        password: Password,
        /// The first name.
        first_name: Text;
        /// The last name.
        last_name: Text
    }

    /// The answer of [`REGISTER`].
    Registered {
        /// A number that no other user of that host has.
        id: i64,
        /// The new user's name.
        username: Name;
    }

    /// The request of [`LOG_IN`].
    Login {
        /// The user's name.
        username: Name,
        /// The password.
        password: Password;
        /// The number of the last event that the caller has, if it keeps count: 0 while it has none.
        after: i64
    }

    /// A user, as far as the caller may know.
    User {
        /// The user's name.
        username: Name,
        /// The groups that the caller is in too.
        groups: Vec<Name>;
        /// The address, if this is the caller.
        email: Text,
        /// The first name.
        first_name: Text,
        /// The last name.
        last_name: Text
    }
}

/// The answer of [`LOG_IN`].
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct LoggedIn {
    /// The token for [`InSession`](super::InSession).
    pub session: String,
    /// The number to [`FETCH`](super::FETCH) after.
    pub after: i64,
}

impl LoggedIn {
    pub(crate) fn new(session: String, after: i64) -> Self {
        Self { session, after }
    }
}

// `Debug` leaves out the token.
amorphos_bridge::debug_only! { LoggedIn { after } }

/// The request of [`FIND_USERS`]. A user must equal every field that is given.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct UserFilter {
    /// The user's name. Only this finds a user of another host.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub username: Option<Name>,
    /// This matches nobody but the caller.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<Text>,
    /// The first name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_name: Option<Text>,
    /// The last name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_name: Option<Text>,
    /// A group that both the user and the caller are in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<Name>,
    /// The [`next`](Found::next) of the page before.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after: Option<i64>,
}

impl UserFilter {
    /// In a native query, a comma would start another filter.
    pub(crate) fn check(&self) -> Result<(), Failure> {
        let values = [&self.email, &self.first_name, &self.last_name];
        let mut values = values.into_iter().flatten();
        match values.any(|value| value.as_str().contains(',')) {
            true => Err(Failure::invalid_payload("a filter's value has no comma")),
            false => Ok(()),
        }
    }
}

/// A page of what a search found.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Found<T> {
    /// The matches, oldest first.
    pub found: Vec<T>,
    /// If there may be more, the `after` to search again with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<i64>,
}

impl<T> FromIterator<T> for Found<T> {
    fn from_iter<I: IntoIterator<Item = T>>(all: I) -> Self {
        let found = all.into_iter().collect();
        Self { found, next: None }
    }
}
