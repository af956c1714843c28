//! A description as OpenAPI 3.1, for calls through the local admin API. Generators fetch references
//! and act on extensions, so a schema is copied keyword by keyword, and refers only to this document.

use std::collections::HashMap;

use amorphos::describe::Description;
use serde_json::{Map, Value, json};

use crate::budget::Budget;
use crate::keywords::{Holds, OLDER, holds};
use crate::schema::Schema;

/// For reading all schemas together.
const STEPS: usize = 20_000_000;

/// The document for calling the actions of `description` through the admin API at the origin `admin`.
/// `problem` has the components that describe its errors: `Problem`, and what that refers to.
pub fn openapi(description: &Description, admin: &str, problem: Map<String, Value>) -> Value {
    let host = description.host.as_str();
    let in_path = host.replace('[', "%5B").replace(']', "%5D");
    let (mut paths, mut schemas) = (Map::new(), problem);
    let (mut uses, budget) = (HashMap::new(), Budget::new(STEPS));
    let callable = description.actions().filter(|(.., it)| !it.streaming);
    for (protocol, service, action) in callable {
        let names = [&protocol.name, &service.name, &action.name].map(String::as_str);
        let mut name: String = names
            .iter()
            .flat_map(|it| it.split('-'))
            .map(capitalised)
            .collect();
        // `a-b/c/d` and `a/b-c/d` come out alike, and no name has a digit of its own.
        name += &repeat_number(&mut uses, &name).map_or(String::new(), |it| it.to_string());
        let mut content = |side: &str, schema: &Option<Value>| {
            let name = format!("{name}{side}");
            match schema
                .as_ref()
                .and_then(|it| Schema::read(it, &budget).ok())
            {
                Some(schema) => {
                    schemas.extend(Copier::components(&schema, &name, side == "Request"))
                }
                None => {
                    _ = schemas.insert(
                        name.clone(),
                        json!({"type": "object", "additionalProperties": true}),
                    )
                }
            }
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
    make_titles_distinct(&mut schemas);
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

/// Counts a use of `name`, and gives its number from the second on.
fn repeat_number(uses: &mut HashMap<String, usize>, name: &str) -> Option<usize> {
    let count = uses.entry(name.to_owned()).or_default();
    *count += 1;
    (*count > 1).then_some(*count)
}

/// Generators name a class by its title, if it has one, and drop an action whose class is there
/// twice. So a title that could be taken for another's gives way to the name of its component.
fn make_titles_distinct(schemas: &mut Map<String, Value>) {
    let class = |text: &str| {
        text.replace(|c: char| !c.is_alphanumeric(), "")
            .to_lowercase()
    };
    let mut uses = HashMap::new();
    for (name, schema) in schemas.iter() {
        for text in schema["title"].as_str().into_iter().chain([name.as_str()]) {
            repeat_number(&mut uses, &class(text));
        }
    }
    for (name, schema) in schemas {
        if schema["title"]
            .as_str()
            .is_some_and(|it| uses[&class(it)] > 1)
        {
            schema["title"] = name.as_str().into();
        }
    }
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
    let reorders = |c| matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let text = text.replace(|c: char| c.is_control() && c != '\n' || reorders(c), " ");
    text.replace("*/", "* /").replace("\"\"\"", "\"")
}

/// Whether `data` has no `$ref`, which some generators follow even there.
fn is_plain(data: &Value) -> bool {
    match data {
        Value::Array(items) => items.iter().all(is_plain),
        Value::Object(all) => all.iter().all(|(key, it)| key != "$ref" && is_plain(it)),
        _ => true,
    }
}

struct Copier {
    /// The component for each of the schema's types.
    names: Vec<String>,
    is_request: bool,
}

impl Copier {
    /// `schema` as the component `name`, and one more for each type that it refers to.
    fn components(schema: &Schema, name: &str, is_request: bool) -> Vec<(String, Value)> {
        let (mut names, mut uses) = (vec![name.to_owned()], HashMap::new());
        for own in schema.names[1..].iter().map(|it| capitalised(it)) {
            names.push(match repeat_number(&mut uses, &own) {
                None => format!("{name}_{own}"),
                Some(count) => format!("{name}_{own}_{count}"),
            });
        }
        let copier = Self { names, is_request };
        let mut copies: Vec<_> = schema.types().iter().map(|it| copier.copy(it)).collect();
        if copies[0].get("$ref").is_none() {
            copies[0]["type"] = "object".into();
            open_up(&mut copies[0]);
        }
        copier.names.into_iter().zip(copies).collect()
    }

    fn inner(&self, schema: &Value) -> Value {
        match schema {
            Value::Bool(_) => schema.clone(),
            Value::Array(all) => all.iter().map(|it| self.inner(it)).collect(),
            _ => self.copy(schema),
        }
    }

    fn copy(&self, schema: &Value) -> Value {
        let keywords = match schema {
            Value::Object(keywords) => keywords,
            Value::Bool(false) => return json!({"not": {}}),
            _ => return json!({}),
        };
        let target = Schema::place_of_target(keywords);
        let mut copy = target.map_or_else(|| json!({}), |place| reference(&self.names[place]));
        for (keyword, value) in keywords {
            // Generators take a field that has a default to be always there.
            if keyword == OLDER || keyword == "default" && self.is_request {
                continue;
            }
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
                (Some(Holds::Rule | Holds::Note), _) if is_plain(value) => value.clone(),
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
