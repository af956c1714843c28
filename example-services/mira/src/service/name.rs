//! Names of users and groups. One that exists as a value can be written in a line and in a list.

use std::fmt;
use std::str::FromStr;

use amorphos::{Failure, HostName};
use amorphos_bridge::{normalised, spellings};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::text::is_quote;
use crate::limits::NAME_BYTES;

/// The name of a user or a group: `team`, or `team@b.example` for one of another host.
///
/// Case matters before the `@`. See "Names" in `spec/mira.md`.
///
/// ```
/// use amorphos_mira::service::Name;
///
/// let name: Name = "Blues Project@B.example".parse()?;
/// assert_eq!(name.local(), "Blues Project");
/// assert_eq!(name.to_string(), "Blues Project@b.example");
/// assert!("one,two".parse::<Name>().is_err());
/// # Ok::<(), amorphos::Failure>(())
/// ```
#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(try_from = "String", into = "String")]
pub struct Name {
    local: String,
    host: Option<HostName>,
}

impl Name {
    /// The part before the `@`.
    pub fn local(&self) -> &str {
        &self.local
    }

    /// The part after the `@`. Without one, the name belongs to the reader's host.
    pub fn host(&self) -> Option<&HostName> {
        self.host.as_ref()
    }

    /// The form in which a new name is stored.
    pub(crate) fn normalised(&self) -> Result<Self, Failure> {
        normalised(&self.to_string()).parse()
    }

    /// The Unicode forms in which it may be stored, the best match first.
    pub(crate) fn spellings(&self) -> Vec<String> {
        spellings(&self.to_string())
    }

    /// Whether the two differ at most in their Unicode form.
    pub(crate) fn is_equivalent(&self, other: &Self) -> bool {
        self.host == other.host && normalised(&self.local) == normalised(&other.local)
    }

    /// How users of `reader` write this name.
    pub(crate) fn seen_from(&self, reader: &HostName) -> Self {
        Self {
            local: self.local.clone(),
            host: self.host.clone().filter(|host| host != reader),
        }
    }

    /// How `writer` passes this name to another host.
    pub(crate) fn in_full(&self, writer: &HostName) -> Self {
        Self {
            local: self.local.clone(),
            host: Some(self.host.as_ref().unwrap_or(writer).clone()),
        }
    }
}

impl FromStr for Name {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        let (local, host) = match text.split_once('@') {
            Some((local, host)) => (local, Some(host.parse()?)),
            None => (text, None),
        };
        // Decomposed, a name may be three times as long.
        let composed = (local.len() > NAME_BYTES).then(|| normalised(local));
        let local = composed.as_deref().unwrap_or(local);
        // Other white space, and characters that hide or reorder, would let one name pass for another.
        let forbidden = |c: char| {
            c == ','
                || is_quote(c)
                || c.is_control()
                || (c.is_whitespace() && c != ' ')
                || matches!(c, '\u{200B}' | '\u{202A}'..='\u{202E}' | '\u{2060}'..='\u{2069}' | '\u{FEFF}')
        };
        let problem = if local.is_empty() || local.len() > NAME_BYTES {
            format!("a name has 1 to {NAME_BYTES} bytes")
        } else if local.contains(forbidden) {
            "a name has no comma, quote, control character or invisible character".to_owned()
        } else if local.trim() != local {
            "a name does not start or end with a space".to_owned()
        } else {
            let local = local.to_owned();
            return Ok(Self { local, host });
        };
        Err(Failure::invalid_payload(problem))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.local)?;
        self.host.iter().try_for_each(|host| write!(f, "@{host}"))
    }
}

impl TryFrom<String> for Name {
    type Error = Failure;

    fn try_from(text: String) -> Result<Self, Failure> {
        text.parse()
    }
}

impl From<Name> for String {
    fn from(name: Name) -> Self {
        name.to_string()
    }
}

impl From<&Name> for amorphos::store::Value {
    fn from(name: &Name) -> Self {
        name.to_string().into()
    }
}
