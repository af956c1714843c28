//! The schemas that the built-in protocols derive, held against `spec/schemas`. Those also have rules
//! for values, which handlers check by themselves, so the two are compared by fields and types.

use std::collections::BTreeSet;

use serde_json::Value;

use super::json_of;
use crate::support::daemon::Site;

pub(super) const EVERY_PROTOCOL: &str = "[example]\n[exon]\n[yamtp]\n[sabc]\n\
    [mira]\nlisten = '127.0.0.1:0'\nregistration = 'open'\n";

/// Adds `PATH: TYPE` for each type but null that a value may have, and `PATH!` if it is required.
fn outline(root: &Value, schema: &Value, path: &str, lines: &mut BTreeSet<String>) {
    let list = |keyword| schema[keyword].as_array().into_iter().flatten();
    if let Some(reference) = schema["$ref"].as_str() {
        outline(root, root.pointer(&reference[1..]).unwrap(), path, lines);
    }
    for branch in list("anyOf").chain(list("oneOf")) {
        let mut of_branch = BTreeSet::new();
        outline(root, branch, path, &mut of_branch);
        // A field that tells the branches apart is not always there.
        let tells_apart = |line: &String| {
            branch.get("required").is_some()
                && line.ends_with('!')
                && !line[path.len() + 1..].contains('.')
        };
        lines.extend(of_branch.into_iter().filter(|line| !tells_apart(line)));
    }
    let is_text = list("enum").chain([&schema["const"]]).any(Value::is_string);
    let types = list("type")
        .chain([&schema["type"]])
        .filter_map(Value::as_str);
    let types = types
        .chain(is_text.then_some("string"))
        .filter(|it| *it != "null");
    lines.extend(types.map(|kind| format!("{path}: {kind}")));
    lines.extend(list("required").map(|name| format!("{path}.{}!", name.as_str().unwrap())));
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        outline(root, field, &format!("{path}.{name}"), lines);
    }
    for (keyword, step) in [("items", "[]"), ("additionalProperties", ".*")] {
        if let Some(inner) = schema.get(keyword) {
            outline(root, inner, &format!("{path}{step}"), lines);
        }
    }
}

/// Where a specification differs on purpose from the types, which serve several actions.
fn is_known(name: &str, line: &str) -> bool {
    let starts: &[&str] = match name {
        "mira federation deliver request" => &[".event.utility", ".event.notice"],
        "sabc sessions respond request" => &[".ref-msg-id!"],
        _ if name.starts_with("sabc") => &[".response.ref-msg-id!", ".response.body!"],
        _ if name.starts_with("yamtp") => &[".reason"],
        _ => &[],
    };
    starts.iter().any(|start| line.starts_with(start))
}

#[tokio::test]
async fn every_built_in_action_has_a_summary_and_the_schemas_of_its_specification() {
    let a = Site::new(["a.example"])
        .start("a.example", EVERY_PROTOCOL)
        .await;
    let whole = json_of(&a.run(&["describe", "a.example", "--json"]).await);
    let description: amorphos::describe::Description = serde_json::from_value(whole).unwrap();
    let registered = a.get("/v1/host").await["actions"].as_array().unwrap().len();
    assert_eq!(
        (description.protocols.len(), description.actions().count()),
        (6, registered)
    );
    let mut differences = Vec::new();
    for (protocol, service, action) in description.actions() {
        let (protocol, service, name) = (&protocol.name, &service.name, &action.name);
        assert!(action.summary.is_some(), "{protocol} {service} {name}");
        let file = format!(
            "{}/../spec/schemas/{protocol}.json",
            env!("CARGO_MANIFEST_DIR")
        );
        let spec: Value = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
        for (side, schema) in [("request", &action.request), ("answer", &action.answer)] {
            let schema = schema.as_ref().unwrap();
            jsonschema::meta::validate(schema).unwrap();
            // A host's calls to itself are no part of the protocol.
            if service == "upkeep" {
                continue;
            }
            let shared = if side == "request" { name } else { "document" };
            let names = [
                &format!("{service}.{name}.{side}"),
                &format!("{name}-{side}"),
                side,
                shared,
            ];
            let specified = names
                .iter()
                .find_map(|name| spec["$defs"].get(name))
                .unwrap();
            let (mut ours, mut theirs) = Default::default();
            outline(schema, schema, "", &mut ours);
            outline(&spec, specified, "", &mut theirs);
            let name = format!("{protocol} {service} {name} {side}");
            let odd = ours
                .symmetric_difference(&theirs)
                .filter(|line| !is_known(&name, line));
            differences.extend(
                odd.map(|line| format!("{name}: {line} (derived: {})", ours.contains(line))),
            );
        }
    }
    assert!(differences.is_empty(), "{differences:#?}");
}
