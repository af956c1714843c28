//! JSON whose numbers stay as they were written.
//!
//! `serde_json::Value` holds a number as a double or a 64-bit integer, so it changes `1.10`, `-0` and
//! long integers, and refuses `1e400`. Its feature `arbitrary_precision` would change every
//! application that links this crate.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use serde_json::Value;
use serde_json::value::RawValue;

/// A JSON value. It is written compactly, with its keys in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Json {
    #[default]
    Null,
    Bool(bool),
    Number(String),
    String(String),
    Array(Vec<Json>),
    Object(BTreeMap<String, Json>),
}

impl Json {
    /// Reads JSON text, after any byte order mark that an editor has put before it.
    pub fn parse(text: &[u8]) -> serde_json::Result<Self> {
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        let (indexed, mut numbers) = take_numbers(text);
        let value = serde_json::from_slice(&indexed).map_err(|error| {
            // The same complaint about the text itself has the right column.
            let original = serde_json::from_slice::<IgnoredAny>(text).err();
            original.filter(|_| !error.is_eof()).unwrap_or(error)
        })?;
        Ok(Self::from_value(value, &mut |index| {
            let number = index
                .as_u64()
                .and_then(|index| numbers.get_mut(index as usize));
            number.map_or_else(|| index.to_string(), std::mem::take)
        }))
    }

    fn from_value(value: Value, number: &mut impl FnMut(serde_json::Number) -> String) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(flag) => Self::Bool(flag),
            Value::Number(value) => Self::Number(number(value)),
            Value::String(text) => Self::String(text),
            Value::Array(all) => Self::Array(
                all.into_iter()
                    .map(|one| Self::from_value(one, number))
                    .collect(),
            ),
            Value::Object(all) => Self::Object(
                all.into_iter()
                    .map(|(key, one)| (key, Self::from_value(one, number)))
                    .collect(),
            ),
        }
    }

    /// The same with each number as the nearest that a `Value` can hold.
    pub(crate) fn to_value(&self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Bool(flag) => (*flag).into(),
            Self::Number(text) => match text.parse() {
                Ok(number) => Value::Number(number),
                Err(_) if text.starts_with('-') => f64::MIN.into(),
                Err(_) => f64::MAX.into(),
            },
            Self::String(text) => text.as_str().into(),
            Self::Array(all) => all.iter().map(Self::to_value).collect(),
            Self::Object(all) => Value::Object(
                all.iter()
                    .map(|(key, one)| (key.clone(), one.to_value()))
                    .collect(),
            ),
        }
    }

    pub(crate) fn object<const N: usize>(members: [(&str, Self); N]) -> Self {
        Self::Object(members.map(|(key, one)| (key.to_owned(), one)).into())
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Self> {
        match self {
            Self::Object(all) => all.get(key),
            _ => None,
        }
    }

    pub(crate) fn remove(&mut self, key: &str) -> Option<Self> {
        match self {
            Self::Object(all) => all.remove(key),
            _ => None,
        }
    }

    pub(crate) fn as_str(&self) -> Option<&str> {
        match self {
            Self::String(text) => Some(text),
            _ => None,
        }
    }
}

/// `text` with each number replaced by its index, and the numbers. What is not JSON stays so.
fn take_numbers(text: &[u8]) -> (Vec<u8>, Vec<String>) {
    let (mut indexed, mut numbers) = (Vec::with_capacity(text.len()), Vec::new());
    let (mut rest, mut in_string) = (text, false);
    while let Some(&first) = rest.first() {
        let length = match (in_string, first) {
            (true, b'\\') => rest.len().min(2),
            (false, b'-' | b'0'..=b'9') => {
                let is_part = |byte: &&u8| byte.is_ascii_digit() || b"+-.eE".contains(byte);
                rest.iter().take_while(is_part).count()
            }
            _ => 1,
        };
        let token;
        (token, rest) = rest.split_at(length);
        let may_be_number = !in_string && matches!(first, b'-' | b'0'..=b'9');
        if may_be_number && serde_json::from_slice::<IgnoredAny>(token).is_ok() {
            indexed.extend_from_slice(numbers.len().to_string().as_bytes());
            numbers.push(String::from_utf8_lossy(token).into_owned());
        } else {
            indexed.extend_from_slice(token);
            in_string ^= first == b'"';
        }
    }
    (indexed, numbers)
}

impl From<Value> for Json {
    fn from(value: Value) -> Self {
        Self::from_value(value, &mut |number| number.to_string())
    }
}

impl fmt::Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}

impl Serialize for Json {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Null => to.serialize_unit(),
            Self::Bool(flag) => flag.serialize(to),
            Self::Number(text) => {
                let raw: &RawValue = serde_json::from_str(text).map_err(ser::Error::custom)?;
                raw.serialize(to)
            }
            Self::String(text) => text.serialize(to),
            Self::Array(all) => all.serialize(to),
            Self::Object(all) => all.serialize(to),
        }
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let raw = Box::<RawValue>::deserialize(from)?;
        Self::parse(raw.get().as_bytes()).map_err(de::Error::custom)
    }
}
