//! Holding JSON against the schemas in `spec/schemas`.

use serde_json::{Value, json};

fn validator(file: &str, definition: &str) -> jsonschema::Validator {
    let path = format!("{}/../spec/schemas/{file}.json", env!("CARGO_MANIFEST_DIR"));
    let schema: Value = serde_json::from_str(&std::fs::read_to_string(path).unwrap()).unwrap();
    assert!(
        schema["$defs"].get(definition).is_some(),
        "{file} does not define {definition}"
    );
    let one = json!({"$schema": schema["$schema"], "$defs": schema["$defs"], "$ref": format!("#/$defs/{definition}")});
    jsonschema::validator_for(&one).unwrap()
}

/// Asserts that `value` is what `definition` in the schema `file` describes.
#[track_caller]
pub(crate) fn assert_fits(file: &str, definition: &str, value: &Value) {
    if let Err(error) = validator(file, definition).validate(value) {
        panic!(
            "not a {definition} of {file}: {error} at {} in {value}",
            error.instance_path()
        );
    }
}

pub(crate) fn fits(file: &str, definition: &str, value: &Value) -> bool {
    validator(file, definition).is_valid(value)
}
