//! A `[[service]]`'s file of schemas. A request that does not fit goes no further, and no `$ref` is
//! ever fetched.

use std::collections::HashMap;
use std::fs::File;
use std::io::BufReader;

use amorphos::describe::{Given, check_json, check_schema};
use amorphos::{Address, Failure, Payload};
use jsonschema::error::ValidationErrorKind as Kind;
use jsonschema::{ValidationError, Validator};
use serde_json::Value;

use crate::config::Forwarded;
use crate::output::printable;
use crate::text;

const FILE_BYTES: usize = 8 << 20;
const KEYS: [&str; 3] = ["request", "answer", "summary"];
const SHAPE: &str = r#"{"ACTION": {"request": SCHEMA, "answer": SCHEMA}}"#;

/// What one action's payloads are held against.
#[derive(Default)]
pub(super) struct Checks {
    request: Option<Validator>,
    answer: Option<Validator>,
}

impl Checks {
    pub(super) fn request(&self, payload: &Payload) -> Result<(), Failure> {
        misfit(&self.request, payload).map_or(Ok(()), |why| Err(Failure::invalid_payload(why)))
    }

    /// Only warns, since the work is done.
    pub(super) fn answer(&self, action: &Address, payload: &Payload) {
        if let Some(problem) = misfit(&self.answer, payload) {
            let action = action.to_string();
            tracing::warn!(
                action,
                problem,
                "a [[service]]'s answer does not fit its schema"
            );
        }
    }
}

fn parse(json: &str) -> Result<Value, String> {
    check_json(json)?;
    serde_json::from_str(json).map_err(|error| error.to_string())
}

/// Names the field, and does not quote its value, which may be a password.
fn misfit(schema: &Option<Validator>, payload: &Payload) -> Option<String> {
    let schema = schema.as_ref()?;
    let payload = match parse(payload.as_str()) {
        Ok(payload) => payload,
        Err(error) => return Some(error),
    };
    schema.validate(&payload).err().map(|error| explain(&error))
}

/// With why each alternative was no good, since often only that names the field.
fn explain(error: &ValidationError<'_>) -> String {
    let mut said = match error.instance_path().as_str().strip_prefix('/') {
        Some(field) => format!("field `{field}`: {}", error.masked_with("the value")),
        None => error.masked_with("the payload").to_string(),
    };
    if let Kind::AnyOf { context } | Kind::OneOfNotValid { context } = error.kind() {
        let causes = context.iter().filter_map(|errors| errors.first());
        said.extend(causes.map(|cause| format!("; {}", explain(cause))));
    }
    said
}

/// The actions that the service's file has an entry for.
pub(super) fn load(entry: &Forwarded) -> Result<HashMap<String, (Given, Checks)>, String> {
    let Some(file) = &entry.schemas else {
        return Ok(HashMap::new());
    };
    let blame =
        |problem: String| format!("the schemas of {}: {}", entry.name(), printable(&problem));
    let whole = File::open(file).map_err(|error| format!("cannot read it: {error}"));
    let whole = whole
        .and_then(|opened| {
            text::read(BufReader::new(opened), FILE_BYTES)
                .map_err(|(line, problem)| format!("line {line}: {problem}"))
        })
        .and_then(|text| parse(&text).map_err(|error| format!("it is not valid JSON: {error}")));
    let blame_file = |problem| blame(format!("{}: {problem}", file.display()));
    let Value::Object(actions) = whole.map_err(blame_file)? else {
        return Err(blame_file(format!("expected {SHAPE}")));
    };
    let read = |(name, about): (String, Value)| {
        if !entry.actions.contains(&name) {
            let known = entry.actions.join(", ");
            return Err(format!(
                "{name:?} is not among the `actions`, which are {known}; the file holds {SHAPE}"
            ));
        }
        let read = action(&name, &about).map_err(|problem| format!("{name:?}: {problem}"))?;
        Ok((name, read))
    };
    actions
        .into_iter()
        .map(|it| read(it).map_err(blame_file))
        .collect()
}

fn action(name: &str, about: &Value) -> Result<(Given, Checks), String> {
    let mut keys = about.as_object().into_iter().flat_map(|about| about.keys());
    if let Some(key) = keys.find(|key| !KEYS.contains(&key.as_str())) {
        return Err(format!(
            "unknown key {key:?}; the keys here are {}",
            KEYS.join(", ")
        ));
    }
    let compile = |key| compile(&about[key]).map_err(|problem| format!("`{key}`: {problem}"));
    if about["request"].is_null() {
        return Err(format!("`request` is missing; the file holds {SHAPE}"));
    }
    let mut checks = Checks {
        request: Some(compile("request")?),
        answer: None,
    };
    let mut given = Given::new(name).request(about["request"].clone());
    if !about["answer"].is_null() {
        checks.answer = Some(compile("answer")?);
        given = given.answer(about["answer"].clone());
    }
    match &about["summary"] {
        Value::Null => Ok((given, checks)),
        Value::String(summary) => Ok((given.summary(summary), checks)),
        _ => Err("`summary`: expected text in quotes".into()),
    }
}

fn compile(schema: &Value) -> Result<Validator, String> {
    check_schema(schema)?;
    if schema["type"].as_str().is_some_and(|kind| kind != "object") {
        return Err(format!(
            "a payload is always an object, so its `type` must be \"object\", not {}",
            schema["type"]
        ));
    }
    jsonschema::options().offline().build(schema).map_err(|error| match error.kind() {
        Kind::Referencing(_) => {
            format!("{error}; a `$ref` can lead only to a place in the same schema, like #/$defs/NAME")
        }
        _ => format!("it is not a JSON Schema: at #{}: {error}", error.instance_path()),
    })
}
