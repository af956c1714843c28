//! Tells whether JSON means the same to every reader, so that what is checked is what is used.

use std::collections::HashSet;
use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, Error, MapAccess, SeqAccess, Visitor};

/// A `serde_json::Value` takes the string under such a key for more JSON, at any depth.
const RESERVED: &str = "$serde_json::private";

/// Why a description, a schema or some JSON cannot be used. Its text may quote the input.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unusable(pub(crate) String);

/// Says why `json` is not JSON that every reader takes in the same way, as when an object has a key
/// twice. Use it before you hold another host's payload against a schema.
pub fn check_json(json: &str) -> Result<(), Unusable> {
    let read = serde_json::from_str::<UniqueKeys>(json);
    read.map(drop).map_err(|error| Unusable(error.to_string()))
}

struct UniqueKeys;

impl<'de> Deserialize<'de> for UniqueKeys {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($method:ident($($kind:ty)?)),*) => {$(
        fn $method<E>(self $(, _: $kind)?) -> Result<Self, E> {
            Ok(self)
        }
    )*};
}

impl<'de> Visitor<'de> for UniqueKeys {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept!(
        visit_unit(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str)
    );

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self, A::Error> {
        let mut seen = HashSet::new();
        while let Some((key, Self)) = members.next_entry::<String, Self>()? {
            if key.starts_with(RESERVED) {
                return Err(A::Error::custom(format!("the key {key:?} is reserved")));
            }
            if let Some(key) = seen.replace(key) {
                return Err(A::Error::custom(format!("{key:?} is there twice")));
            }
        }
        Ok(self)
    }
}
