//! Items' ids as text and as JSON. Only plain digits are one: no sign, point or space.

use schemars::{Schema, SchemaGenerator, json_schema};
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use serde_json::Value;

/// Reads an id from a number or from a string of digits, since Exon's own replies have both.
pub(crate) fn id<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
    let value = Value::deserialize(from)?;
    let id = value.as_u64().or_else(|| number(value.as_str()?));
    id.ok_or_else(|| D::Error::custom("id must be a whole number that is not negative"))
}

/// What [`id`] reads.
pub(super) fn id_schema(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": ["integer", "string"], "minimum": 0, "pattern": "^[0-9]+$"})
}

pub(crate) fn number(text: &str) -> Option<u64> {
    text.bytes()
        .all(|byte| byte.is_ascii_digit())
        .then(|| text.parse().ok())?
}
