//! The reference to a file. It may come from anyone, so no part of it ever becomes a path here.

use amorphos_core::HostName;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::{Error, ErrorKind};

/// Says where a file is, and what its bytes must be. It gives no right to read them.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "FileReference")]
#[non_exhaustive]
pub struct Reference {
    /// The host that has the file.
    pub host: HostName,
    /// What that host calls it.
    #[schemars(pattern("^[A-Za-z0-9_-]{1,128}$"))]
    pub id: String,
    /// The SHA-256 of its bytes, in lower-case hex.
    #[schemars(pattern("^[0-9a-f]{64}$"))]
    pub sha256: String,
    /// Its length.
    pub bytes: u64,
    /// Its media type, such as `image/png`. This is only the sender's word.
    #[serde(rename = "type", default, skip_serializing_if = "Option::is_none")]
    pub media_type: Option<String>,
    /// A name to show. This is only the sender's word, and is not safe to use as a path.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

pub(super) fn is_id(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    (1..=128).contains(&text.len()) && text.bytes().all(is_allowed)
}

impl Reference {
    pub(super) fn check(&self) -> Result<(), Error> {
        let is_hex = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
        let rule = if !is_id(&self.id) {
            "`id` must be 1 to 128 letters, digits, `-` or `_`"
        } else if self.sha256.len() != 64 || !self.sha256.bytes().all(is_hex) {
            "`sha256` must be 64 hex digits in lower case"
        } else {
            return Ok(());
        };
        let message = format!("this is no reference to a file: its {rule}");
        Err(Error::new(ErrorKind::Invalid, message))
    }

    /// The error for bytes that are not the ones that this names.
    pub(super) fn mismatch(&self, how: &str) -> Error {
        let Self { host, id, .. } = self;
        let message = format!("the file {id} at {host} does not fit its reference: {how}");
        Error::new(ErrorKind::InvalidAnswer, message)
    }
}
