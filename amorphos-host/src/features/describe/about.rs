//! What an action says of itself. A derived schema describes the payload as it travels, which is
//! always an object, and not the Rust value.

use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema};
use serde_json::{Value, json};

#[derive(Clone, Debug, Default)]
pub(super) struct About {
    pub(super) summary: Option<String>,
    pub(super) request: Option<Value>,
    pub(super) answer: Option<Value>,
}

impl About {
    pub(super) fn derived<Q: JsonSchema, A: JsonSchema>(summary: &str) -> Self {
        let settings =
            SchemaSettings::draft2020_12().with_transform(RecursiveTransform(plain_docs));
        let read = settings.clone().for_deserialize().into_generator();
        let written = settings.for_serialize().into_generator();
        let mut answer = written.into_root_schema_for::<A>();
        // `None` is sent as `{}`.
        let branches = answer.get_mut("anyOf").and_then(Value::as_array_mut);
        for branch in branches.into_iter().flatten() {
            if branch["type"] == "null" {
                *branch = json!({"type": "object", "additionalProperties": false});
            }
        }
        Self {
            summary: Some(summary.to_owned()).filter(|summary| !summary.is_empty()),
            request: Some(as_object(read.into_root_schema_for::<Q>())),
            answer: Some(as_object(answer)),
        }
    }
}

/// `()` is `null` to schemars, and a `Value` is anything.
fn as_object(mut schema: Schema) -> Value {
    schema.insert("type".into(), "object".into());
    // A Rust type's name says nothing to a caller.
    schema.remove("title");
    schema.to_value()
}

fn plain_docs(schema: &mut Schema) {
    if let Some(Value::String(docs)) = schema.get_mut("description") {
        *docs = without_rustdoc(docs);
    }
}

/// A doc comment without its code blocks, and with only the text of its links to Rust items.
fn without_rustdoc(docs: &str) -> String {
    let prose: String = docs.split("```").step_by(2).collect();
    let (mut plain, mut rest) = (String::new(), prose.trim());
    while let Some((before, link)) = rest.split_once("[`")
        && let Some((name, after)) = link.split_once("`]")
    {
        let target = after.strip_prefix('(').and_then(|it| it.split_once(')'));
        let (shown, next) = match target {
            Some((address, _)) if address.contains("://") => (format!("[`{name}`]"), after),
            Some((_, next)) => (format!("`{name}`"), next),
            None => (format!("`{name}`"), after),
        };
        plain.extend([before, &shown]);
        rest = next;
    }
    plain + rest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn docs_lose_what_only_rustdoc_can_show() {
        let docs = "Of [`A`](super::A), [`B`] and [`C`](https://c.example).\n\n```\nlet a;\n```";
        let plain = "Of `A`, `B` and [`C`](https://c.example).";
        assert_eq!(without_rustdoc(docs), plain);
    }
}
