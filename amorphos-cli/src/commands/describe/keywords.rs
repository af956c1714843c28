//! What JSON Schema's keywords hold, and where a `$ref` leads. One that leaves its schema leads nowhere.

use percent_encoding::percent_decode_str;
use serde_json::{Map, Value};

/// How many definitions are searched for an `$anchor`.
const MOST_ANCHORS: usize = 256;

pub(super) type Keywords = Map<String, Value>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Holds {
    /// A schema, or a list of them.
    Schemas,
    /// Schemas by name.
    Named,
    /// Data that a value is held against, with no other schema.
    Rule,
    /// Data that rules nothing out.
    Note,
}

/// `None` for `$ref`, for what only serves a `$ref`, and for what no draft knows.
pub(super) fn holds(keyword: &str) -> Option<Holds> {
    Some(match keyword {
        "additionalItems"
        | "additionalProperties"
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
        "dependencies" | "dependentSchemas" | "patternProperties" | "properties" => Holds::Named,
        "const" | "dependentRequired" | "enum" | "exclusiveMaximum" | "exclusiveMinimum"
        | "format" | "maxContains" | "maxItems" | "maxLength" | "maxProperties" | "maximum"
        | "minContains" | "minItems" | "minLength" | "minProperties" | "minimum" | "multipleOf"
        | "pattern" | "required" | "type" | "uniqueItems" => Holds::Rule,
        "default" | "deprecated" | "description" | "examples" | "readOnly" | "title"
        | "writeOnly" => Holds::Note,
        _ => return None,
    })
}

/// What the `$ref` among `keywords` leads to within `root`.
pub(super) fn target<'a>(root: &'a Value, keywords: &Keywords) -> Option<&'a Value> {
    let fragment = keywords.get("$ref")?.as_str()?.strip_prefix('#')?;
    let fragment = percent_decode_str(fragment).decode_utf8().ok()?;
    let by_anchor = || {
        let defined = root["$defs"].as_object()?.values().take(MOST_ANCHORS);
        defined.chain([root]).find(|it| it["$anchor"] == *fragment)
    };
    let found = root.pointer(&fragment).or_else(by_anchor);
    found.filter(|it| it.is_object() || it.is_boolean())
}
