//! A `[[service]]`'s file of schemas. A request that does not fit goes no further, and no `$ref` is
//! ever fetched.

use std::collections::{HashMap, HashSet};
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
const EXPLAINED_DEPTH: usize = 4;
const EXPLAINED_CHARS: usize = 1000;
const KEYS: [&str; 3] = ["request", "answer", "summary"];
const SHAPE: &str = r#"{"ACTION": {"request": SCHEMA, "answer": SCHEMA}}"#;

/// What one action's payloads are held against.
#[derive(Default)]
pub(super) struct Checks {
    request: Option<Compiled>,
    answer: Option<Compiled>,
}

struct Compiled {
    validator: Validator,
    /// The causes of a misfit may multiply with each level of the payload.
    may_branch: bool,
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
    check_json(json).map_err(|error| error.to_string())?;
    serde_json::from_str(json).map_err(|error| error.to_string())
}

/// Names the field, and does not quote its value, which may be a password.
fn misfit(schema: &Option<Compiled>, payload: &Payload) -> Option<String> {
    let schema = schema.as_ref()?;
    let payload = match parse(payload.as_str()) {
        Ok(payload) => payload,
        Err(error) => return Some(error),
    };
    if schema.validator.is_valid(&payload) {
        return None;
    }
    if schema.may_branch && depth(&payload) > EXPLAINED_DEPTH {
        return Some("the payload does not fit the schema, and is too deep to say where".into());
    }
    let error = schema.validator.validate(&payload).err()?;
    Some(explain(&error).chars().take(EXPLAINED_CHARS).collect())
}

fn children(value: &Value) -> impl Iterator<Item = &Value> {
    let members = value
        .as_object()
        .into_iter()
        .flat_map(|members| members.values());
    members.chain(value.as_array().into_iter().flatten())
}

fn depth(value: &Value) -> usize {
    children(value)
        .map(|child| depth(child) + 1)
        .max()
        .unwrap_or(0)
}

/// Every value that has one of `keys`, at any depth.
fn under<'a>(schema: &'a Value, keys: &[&str]) -> Vec<&'a Value> {
    let own = keys.iter().filter_map(|key| schema.get(key));
    own.chain(children(schema).flat_map(|child| under(child, keys)))
        .collect()
}

/// Whether it has alternatives, and a reference that may lead back to itself.
fn may_branch(schema: &Value) -> bool {
    let references = |part| {
        let found = under(part, &["$ref", "$dynamicRef", "$recursiveRef"]);
        found
            .into_iter()
            .filter_map(Value::as_str)
            .collect::<HashSet<_>>()
    };
    let target = |name: &str| schema.pointer(name.strip_prefix('#')?);
    let mut open: HashMap<_, _> = (references(schema).into_iter())
        .map(|name| (name, references(target(name).unwrap_or(schema))))
        .collect();
    // Strikes out each that leads only to those already struck out.
    while let Some(&name) = open
        .keys()
        .find(|name| open[*name].iter().all(|next| !open.contains_key(next)))
    {
        open.remove(name);
    }
    !open.is_empty() && !under(schema, &["anyOf", "oneOf"]).is_empty()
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

fn compile(schema: &Value) -> Result<Compiled, String> {
    check_schema(schema).map_err(|error| error.to_string())?;
    if schema["type"].as_str().is_some_and(|kind| kind != "object") {
        return Err(format!(
            "a payload is always an object, so its `type` must be \"object\", not {}",
            schema["type"]
        ));
    }
    let validator = jsonschema::options().offline().build(schema).map_err(|error| match error.kind() {
        Kind::Referencing(_) => {
            format!("{error}; a `$ref` can lead only to a place in the same schema, like #/$defs/NAME")
        }
        _ => format!("it is not a JSON Schema: at #{}: {error}", error.instance_path()),
    })?;
    Ok(Compiled {
        validator,
        may_branch: may_branch(schema),
    })
}
