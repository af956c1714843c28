//! A statement as it travels: a string that nobody has checked yet.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;

use amorphos_core::Payload;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// What a host has signed, with a payload of type `T`. In JSON it is a string, so it can be a field
/// of any payload. Any string makes one: only [`Host::verify`](crate::Host::verify) tells whether it
/// holds, and gives its payload.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Statement<T = Payload>(String, #[serde(skip)] PhantomData<fn() -> T>);

impl<T> Statement<T> {
    /// The compact JWS.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl<T> From<String> for Statement<T> {
    fn from(text: String) -> Self {
        Self(text, PhantomData)
    }
}

impl<T> fmt::Display for Statement<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl<T> JsonSchema for Statement<T> {
    fn schema_name() -> Cow<'static, str> {
        "Statement".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "description": "An Amorphos statement: a compact JWS."})
    }
}
