//! The names of protocols, services and actions: strict when registered, folded when matched.

use std::borrow::{Borrow, Cow};
use std::fmt;
use std::str::FromStr;

use compact_str::CompactString;

use crate::NameError;

/// The name of a protocol, service or action as we register it: `[a-z]` words joined by `-`. See
/// "Identifiers" in `spec/core.md`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Identifier(CompactString);

impl Identifier {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Identifier {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let is_word = |word: &str| !word.is_empty() && word.bytes().all(|b| b.is_ascii_lowercase());
        if text.split('-').all(is_word) {
            Ok(Self(text.into()))
        } else {
            Err(NameError::new(
                "name",
                text,
                "use words of the letters a-z joined by \"-\"",
            ))
        }
    }
}

impl Borrow<str> for Identifier {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Identifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A received protocol or service name, in the form that it is matched in.
pub(crate) fn fold(name: &str) -> Cow<'_, str> {
    if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        Cow::Owned(name.to_ascii_lowercase())
    } else {
        Cow::Borrowed(name)
    }
}

/// Likewise for an action, where a space stands for a hyphen.
pub(crate) fn fold_action(name: &str) -> Cow<'_, str> {
    match fold(name) {
        name if name.contains(' ') => Cow::Owned(name.replace(' ', "-")),
        name => name,
    }
}
