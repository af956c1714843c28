//! The body of a message: a JSON object, kept as it was written.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use serde_json::value::RawValue;

use crate::Failure;

/// The body of a message: a JSON object, kept exactly as it was written, so that big integers and
/// long decimals arrive unchanged. Cloning is cheap.
///
/// Use it as a handler's request or answer type to skip decoding.
#[derive(Clone)]
pub struct Payload(Arc<str>);

impl Payload {
    /// Encodes `value`, which must come out as a JSON object. `()` comes out as `{}`.
    pub fn new<T: Serialize + ?Sized>(value: &T) -> Result<Self, Failure> {
        let unencodable = |error: &dyn fmt::Display| {
            Failure::invalid_payload(format!("not encodable as JSON: {error}"))
        };
        let mut json = Vec::with_capacity(512);
        serde_json::to_writer(&mut json, value).map_err(|error| unencodable(&error))?;
        match str::from_utf8(&json).map_err(|error| unencodable(&error))? {
            "null" => Ok(Self::default()),
            json => Self::from_json(json),
        }
    }

    /// Takes one JSON value, with no white space around it.
    pub(crate) fn from_json(json: &str) -> Result<Self, Failure> {
        let found = match json.bytes().next() {
            Some(b'{') => return Ok(Self(json.into())),
            Some(b'[') => "an array",
            Some(b'"') => "a string",
            Some(b't' | b'f') => "a boolean",
            Some(b'n') => "null",
            _ => "a number",
        };
        Err(Failure::invalid_payload(format!(
            "a payload must be a JSON object, not {found}"
        )))
    }

    /// Decodes the payload. Any payload decodes as `()`.
    pub fn parse<'a, T: Deserialize<'a>>(&'a self) -> Result<T, Failure> {
        serde_json::from_str(self.as_str()).or_else(|error| {
            // Only a type that holds nothing is both empty and readable from null.
            let unit = (size_of::<T>() == 0).then(|| serde_json::from_str("null").ok());
            unit.flatten()
                .ok_or_else(|| Failure::invalid_payload(error.to_string()))
        })
    }

    /// The JSON text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The failure that an answer with this payload reports. Only `error-code` makes one.
    pub fn failure(&self) -> Option<Failure> {
        Failure::in_json(self.as_str())
    }

    /// Whether objects and arrays nest more than `limit` deep, the payload itself being level one.
    pub(crate) fn is_deeper_than(&self, limit: usize) -> bool {
        let json = self.as_str().as_bytes();
        if memchr::memchr2_iter(b'{', b'[', json).nth(limit).is_none() {
            return false;
        }
        let (mut depth, mut in_string, mut bytes) = (0, false, json.iter());
        while let Some(byte) = bytes.next() {
            match (in_string, byte) {
                (true, b'\\') => _ = bytes.next(),
                (_, b'"') => in_string = !in_string,
                (false, b'{' | b'[') if depth == limit => return true,
                (false, b'{' | b'[') => depth += 1,
                (false, b'}' | b']') => depth -= 1,
                _ => {}
            }
        }
        false
    }
}

/// `{}`
impl Default for Payload {
    fn default() -> Self {
        Self("{}".into())
    }
}

impl FromStr for Payload {
    type Err = Failure;

    fn from_str(json: &str) -> Result<Self, Failure> {
        let raw: &RawValue = serde_json::from_str(json)
            .map_err(|error| Failure::invalid_payload(format!("not JSON: {error}")))?;
        Self::from_json(raw.get())
    }
}

/// Compares the text, not the values.
impl PartialEq for Payload {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl Eq for Payload {}

impl fmt::Display for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl Serialize for Payload {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let raw: &RawValue = serde_json::from_str(&self.0).map_err(serde::ser::Error::custom)?;
        raw.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Payload {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_json(Box::<RawValue>::deserialize(deserializer)?.get())
            .map_err(|failure| serde::de::Error::custom(failure.reason()))
    }
}

impl Failure {
    /// The payload that carries this failure. A reason of more than 1,024 characters is cut, so
    /// that one which quotes its input still fits in a packet.
    pub fn to_payload(&self) -> Payload {
        #[derive(Serialize)]
        #[serde(rename_all = "kebab-case")]
        struct Wire<'a> {
            status: &'a str,
            error_code: &'a str,
            error_reason: &'a str,
        }
        let end = self
            .reason()
            .char_indices()
            .nth(1024)
            .map_or(self.reason().len(), |(at, _)| at);
        let wire = Wire {
            status: "error",
            error_code: self.code(),
            error_reason: &self.reason()[..end],
        };
        Payload::new(&wire).expect("three strings make a JSON object")
    }
}
