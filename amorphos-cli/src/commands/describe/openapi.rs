//! A description as OpenAPI 3.1, for calls through the local admin API. Generators fetch references
//! and act on extensions, so a schema is copied keyword by keyword, and refers only to this document.

use std::collections::HashMap;

use amorphos::describe::Description;
use serde_json::{Map, Value, json};

use super::keywords::{Holds, Keywords, holds, target};
use crate::admin::describe::problem_schemas;
use crate::output::is_unprintable;

pub(super) fn document(description: &Description, admin: &str) -> Value {
    let host = description.host.as_str();
    let in_path = host.replace('[', "%5B").replace(']', "%5D");
    let (mut paths, mut schemas) = (Map::new(), problem_schemas());
    let mut uses = HashMap::new();
    for (protocol, service, action) in description.actions() {
        let names = [&protocol.name, &service.name, &action.name].map(String::as_str);
        let mut name: String = names
            .iter()
            .flat_map(|it| it.split('-'))
            .map(capitalised)
            .collect();
        // `a-b/c/d` and `a/b-c/d` come out alike, and no name has a digit of its own.
        let count = uses
            .entry(name.clone())
            .and_modify(|it| *it += 1)
            .or_insert(1);
        if *count > 1 {
            name += &count.to_string();
        }
        let mut content = |side: &str, schema: &Option<Value>| {
            let name = format!("{name}{side}");
            let any = json!({"type": "object"});
            schemas.extend(Copier::components(
                schema.as_ref().unwrap_or(&any),
                &name,
                side == "Request",
            ));
            json!({"application/json": {"schema": reference(&name)}})
        };
        let mut operation = json!({
            "operationId": name[..1].to_lowercase() + &name[1..],
            "tags": [protocol.name],
            "parameters": [
                {"$ref": "#/components/parameters/timeout"},
                {"$ref": "#/components/parameters/from"},
            ],
            "requestBody": {"required": true, "content": content("Request", &action.request)},
            "responses": {
                "200": {"description": "The answer.", "content": content("Answer", &action.answer)},
                "default": {"$ref": "#/components/responses/Problem"},
            },
        });
        if let Some(summary) = &action.summary {
            operation["summary"] = comment(summary).into();
        }
        paths.insert(
            format!("/v1/call/{in_path}/{}", names.join("/")),
            json!({"post": operation}),
        );
    }
    let version = match &description.protocols[..] {
        [only] => only.versions.iter().max().map(ToString::to_string),
        _ => None,
    };
    let parameter = |name: &str, about: &str| json!({"name": name, "in": "query", "description": about, "schema": {"type": "string"}});
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": format!("The actions of {host}"),
            "version": version.unwrap_or_else(|| "0.0.0".into()),
            "description": "Called through the admin API of your own host.",
        },
        "servers": [{"url": admin, "description": "As in the file admin-address in data-dir."}],
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "schemas": schemas,
            "parameters": {
                "timeout": parameter("timeout", "How long to wait for the answer, such as 5s."),
                "from": parameter("from", "The sender's service."),
            },
            "responses": {"Problem": {
                "description": "A failure in answer, or any other error.",
                "content": {"application/json": {"schema": reference("Problem")}},
            }},
            "securitySchemes": {
                "token": {"type": "http", "scheme": "bearer", "description": "The file admin-token in data-dir."},
            },
        },
    })
}

fn capitalised(word: &str) -> String {
    let mut letters = word.chars().filter(char::is_ascii_alphanumeric).take(64);
    letters
        .next()
        .map(|it| it.to_ascii_uppercase())
        .into_iter()
        .chain(letters)
        .collect()
}

fn reference(name: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{name}")})
}

/// Text that a generator will put in a comment, which it must not end.
fn comment(text: &str) -> String {
    let text = text.replace(|c| is_unprintable(c) && c != '\n', " ");
    text.replace("*/", "* /").replace("\"\"\"", "\"")
}

/// Every object in `value`, itself included.
fn objects<'a>(value: &'a Value, found: &mut Vec<&'a Keywords>) {
    match value {
        Value::Array(items) => items.iter().for_each(|item| objects(item, found)),
        Value::Object(members) => {
            found.push(members);
            members.values().for_each(|member| objects(member, found));
        }
        _ => {}
    }
}

struct Copier<'a> {
    root: &'a Value,
    /// The component for each place that a `$ref` leads to. So nothing is copied twice.
    names: HashMap<*const Value, String>,
    is_request: bool,
}

impl<'a> Copier<'a> {
    /// `root` as the component `name`, and one more for each place that it refers to.
    fn components(root: &'a Value, name: &str, is_request: bool) -> Map<String, Value> {
        let names = HashMap::from([(std::ptr::from_ref(root), name.to_owned())]);
        let mut copier = Self {
            root,
            names,
            is_request,
        };
        let (mut found, mut targets, mut uses) = (Vec::new(), vec![root], HashMap::new());
        objects(root, &mut found);
        for keywords in found {
            let Some(place) = target(root, keywords) else {
                continue;
            };
            copier.names.entry(place).or_insert_with(|| {
                let last = keywords["$ref"]
                    .as_str()
                    .and_then(|it| it.rsplit('/').next());
                let last = capitalised(last.unwrap_or_default());
                targets.push(place);
                match uses
                    .entry(last.clone())
                    .and_modify(|it| *it += 1)
                    .or_insert(1)
                {
                    1 => format!("{name}_{last}"),
                    count => format!("{name}_{last}_{count}"),
                }
            });
        }
        let component = |place: &Value| {
            let mut copy = copier.copy(place);
            if std::ptr::eq(place, root) && copy.is_object() && copy.get("$ref").is_none() {
                copy["type"] = "object".into();
                open_up(&mut copy);
            }
            (copier.names[&std::ptr::from_ref(place)].clone(), copy)
        };
        targets.into_iter().map(component).collect()
    }

    /// Whether `data` has no `$ref`, which some generators follow even there, and is no target of one.
    fn is_plain(&self, data: &Value) -> bool {
        !self.names.contains_key(&std::ptr::from_ref(data))
            && match data {
                Value::Array(items) => items.iter().all(|it| self.is_plain(it)),
                Value::Object(all) => all
                    .iter()
                    .all(|(key, it)| key != "$ref" && self.is_plain(it)),
                _ => true,
            }
    }

    fn inner(&self, schema: &Value) -> Value {
        match (self.names.get(&std::ptr::from_ref(schema)), schema) {
            (Some(name), _) => reference(name),
            (None, Value::Bool(_)) => schema.clone(),
            (None, Value::Array(all)) => all.iter().map(|it| self.inner(it)).collect(),
            (None, _) => self.copy(schema),
        }
    }

    fn copy(&self, schema: &Value) -> Value {
        let keywords = match schema {
            Value::Object(keywords) => keywords,
            Value::Bool(false) => return json!({"not": {}}),
            _ => return json!({}),
        };
        let name =
            target(self.root, keywords).and_then(|it| self.names.get(&std::ptr::from_ref(it)));
        let mut copy = name.map_or_else(|| json!({}), |name| reference(name));
        for (keyword, value) in keywords {
            let keyword = match keyword.as_str() {
                "items" if value.is_array() => "prefixItems",
                "additionalItems" if schema["items"].is_array() => "items",
                "additionalItems" | "dependencies" => continue,
                // Generators take a field that has one to be always there.
                "default" if self.is_request => continue,
                keyword => keyword,
            };
            copy[keyword] = match (holds(keyword), value) {
                (Some(Holds::Schemas), _) => self.inner(value),
                (Some(Holds::Named), Value::Object(named)) => {
                    let copies = named
                        .iter()
                        .map(|(name, it)| (name.clone(), self.inner(it)));
                    Value::Object(copies.collect())
                }
                (Some(Holds::Note), Value::String(text)) if keyword != "default" => {
                    comment(text).into()
                }
                (Some(Holds::Rule | Holds::Note), _) if self.is_plain(value) => value.clone(),
                _ => continue,
            };
        }
        open_up(&mut copy);
        copy
    }
}

/// Generators take an object of which nothing is said to be empty, where JSON Schema takes any.
fn open_up(schema: &mut Value) {
    let says_more = [
        "$ref",
        "additionalProperties",
        "allOf",
        "anyOf",
        "oneOf",
        "properties",
        "unevaluatedProperties",
    ];
    let kinds = &schema["type"];
    let is_object = kinds == "object"
        || kinds
            .as_array()
            .is_some_and(|it| it.contains(&"object".into()));
    if is_object && says_more.iter().all(|it| schema.get(it).is_none()) {
        schema["additionalProperties"] = true.into();
    }
}
