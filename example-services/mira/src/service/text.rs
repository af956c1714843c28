//! Text that a Mira line can carry. One that exists as a value cannot end its line.

use std::fmt;
use std::str::FromStr;

use amorphos::Failure;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::limits::TEXT_BYTES;

pub(crate) fn is_quote(c: char) -> bool {
    matches!(c, '"' | '“' | '”')
}

pub(crate) fn is_unwritable(c: char) -> bool {
    c.is_control() && c != '\t'
}

/// Up to 4,096 bytes with no control character but tab, and so with no line break.
///
/// ```
/// use amorphos_mira::service::Text;
///
/// assert_eq!("say \"hi\"".parse::<Text>()?.as_str(), "say \"hi\"");
/// assert!("two\nlines".parse::<Text>().is_err());
/// # Ok::<(), amorphos::Failure>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub struct Text(String);

impl Text {
    /// The text itself.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Text {
    type Error = Failure;

    fn try_from(text: String) -> Result<Self, Failure> {
        let problem = if text.len() > TEXT_BYTES {
            format!("a text has {TEXT_BYTES} bytes at most")
        } else if text.contains(is_unwritable) {
            "a text has no line break or other control character".to_owned()
        } else {
            return Ok(Self(text));
        };
        Err(Failure::invalid_payload(problem))
    }
}

impl FromStr for Text {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        text.to_owned().try_into()
    }
}

impl From<Text> for String {
    fn from(text: Text) -> Self {
        text.0
    }
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A password. Neither `Debug` nor an error ever shows it.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "serde_json::Value")]
#[schemars(with = "String", description = "A password.")]
pub struct Password(Text);

impl Password {
    pub(crate) fn reveal(&self) -> &str {
        self.0.as_str()
    }
}

impl FromStr for Password {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        text.parse().map(Self)
    }
}

/// Serde's own complaint about a number would quote it, and that answer is stored.
impl TryFrom<serde_json::Value> for Password {
    type Error = Failure;

    fn try_from(value: serde_json::Value) -> Result<Self, Failure> {
        let wrong = || Failure::invalid_payload("a password is a string");
        value.as_str().ok_or_else(wrong)?.parse()
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}
