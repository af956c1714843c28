//! The keywords that a schema has once it has been read, and what each holds.

use serde_json::{Map, Value};

/// Stands in place of a reference that leads nowhere, and holds its text.
pub(crate) const UNRESOLVED: &str = "$unresolved";
/// Holds a schema of an older draft, with the rules that draft 2020-12 has no words for.
pub(crate) const OLDER: &str = "$older";

pub(crate) type Keywords = Map<String, Value>;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Holds {
    /// A schema, or a list of them.
    Schemas,
    /// Schemas by name.
    Named,
    /// Data that a value is held against, with no other schema.
    Rule,
    /// Data that rules nothing out.
    Note,
}

/// `None` for references, for what only serves them, and for what draft 2020-12 does not know.
pub(crate) fn holds(keyword: &str) -> Option<Holds> {
    Some(match keyword {
        "additionalProperties"
        | "allOf"
        | "anyOf"
        | "contains"
        | "else"
        | "if"
        | "items"
        | "not"
        | "oneOf"
        | "prefixItems"
        | "propertyNames"
        | "then"
        | "unevaluatedItems"
        | "unevaluatedProperties" => Holds::Schemas,
        "dependentSchemas" | "patternProperties" | "properties" => Holds::Named,
        "const" | "dependentRequired" | "enum" | "exclusiveMaximum" | "exclusiveMinimum"
        | "format" | "maxContains" | "maxItems" | "maxLength" | "maxProperties" | "maximum"
        | "minContains" | "minItems" | "minLength" | "minProperties" | "minimum" | "multipleOf"
        | "pattern" | "required" | "type" | "uniqueItems" | OLDER => Holds::Rule,
        "default" | "deprecated" | "description" | "examples" | "readOnly" | "title"
        | "writeOnly" => Holds::Note,
        _ => return None,
    })
}
