//! A `[[service]]`'s file of schemas. A request that does not fit goes no further, and no `$ref` is
//! ever fetched.

use std::collections::HashMap;
use std::fs::File;
use std::io::BufReader;

use amorphos::describe::{Given, check_json};
use amorphos::{Address, Failure, Payload};
use amorphos_schemas::Checker;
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
    request: Option<Checker>,
    answer: Option<Checker>,
}

impl Checks {
    pub(super) async fn request(&self, payload: &Payload) -> Result<(), Failure> {
        match misfit(&self.request, payload).await {
            Some(why) => Err(Failure::invalid_payload(why)),
            None => Ok(()),
        }
    }

    /// Only warns, since the work is done.
    pub(super) async fn answer(&self, action: &Address, payload: &Payload) {
        if let Some(problem) = misfit(&self.answer, payload).await {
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

async fn misfit(checker: &Option<Checker>, payload: &Payload) -> Option<String> {
    checker.as_ref()?.misfit(payload).await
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
    let compile = |key| Checker::new(&about[key]).map_err(|problem| format!("`{key}`: {problem}"));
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
