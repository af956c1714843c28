//! Schemas for the fields whose Rust type says too little, such as text that is one of a few words.

use utoipa::openapi::schema::SchemaType;
use utoipa::openapi::{ArrayBuilder, ObjectBuilder, RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

use crate::config::BRIDGES;

pub(super) const HEALTHS: [&str; 5] = ["up", "idle", "down", "not-answering", "blocked"];

macro_rules! schemas {
    ($($name:ident: $schema:expr;)*) => {$(
        pub(super) enum $name {}
        impl ToSchema for $name {}
        impl PartialSchema for $name {
            fn schema() -> RefOr<Schema> {
                $schema.into()
            }
        }
    )*};
}

fn text() -> ObjectBuilder {
    ObjectBuilder::new().schema_type(Type::String)
}

fn one_of<const N: usize>(words: [&str; N]) -> ObjectBuilder {
    text().enum_values(Some(words))
}

fn flag() -> ObjectBuilder {
    ObjectBuilder::new().schema_type(Type::Boolean)
}

/// An object with a `name`, and with a list of `items` under `key`.
fn named_list(key: &str, items: ObjectBuilder) -> ObjectBuilder {
    let named = ObjectBuilder::new()
        .property("name", text())
        .required("name");
    named
        .property(key, ArrayBuilder::new().items(items))
        .required(key)
}

fn description() -> ObjectBuilder {
    let schema = || {
        let any = ObjectBuilder::new().schema_type(SchemaType::AnyValue);
        any.description(Some("A JSON Schema from that host. Fetch no `$ref` in it."))
    };
    let action = ObjectBuilder::new()
        .property("name", text())
        .required("name")
        .property("durable", flag())
        .required("durable")
        .property("streaming", flag())
        .property("summary", text())
        .property("request", schema())
        .property("answer", schema());
    let protocol = named_list("services", named_list("actions", action))
        .property("versions", ArrayBuilder::new().items(text()))
        .required("versions");
    let feed = ObjectBuilder::new()
        .property("protocol", text())
        .required("protocol")
        .property("name", text())
        .required("name");
    let names_only = "The host gives no descriptions, so no action is listed.";
    ObjectBuilder::new()
        .property("host", text())
        .required("host")
        .property("names-only", flag().description(Some(names_only)))
        .required("names-only")
        .property("protocols", ArrayBuilder::new().items(protocol))
        .required("protocols")
        .property("feeds", ArrayBuilder::new().items(feed))
}

fn file_reference() -> ObjectBuilder {
    let count = ObjectBuilder::new().schema_type(Type::Integer);
    let required = [
        ("host", text()),
        ("id", text()),
        ("sha256", text()),
        ("bytes", count),
    ];
    let object = required
        .into_iter()
        .fold(ObjectBuilder::new(), |object, (key, kind)| {
            object.property(key, kind).required(key)
        });
    object.property("type", text()).property("name", text())
}

schemas! {
    Description: description();
    FileReference: file_reference();
    Payload: ObjectBuilder::new().description(Some("Any JSON object. It travels exactly as written."));
    Duration: text().description(Some("A time with its unit.")).examples(["500ms", "10s", "2h"]);
    HostName: text().description(Some("host[:port]"));
    Bridge: one_of(BRIDGES);
    Alive: one_of(["ok"]);
    Database: one_of(["sqlite", "postgres"]);
    Health: one_of(HEALTHS);
    MessageState: one_of(["pending", "answered", "dead"]);
    OutboxState: one_of(["pending", "dead"]);
    ProblemKind: one_of([
        "invalid", "unauthorized", "not-found", "name-taken", "too-large", "not-allowed",
        "no-such-host", "unreachable", "tls", "bad-host-info", "no-common-protocol", "refused",
        "timed-out", "overloaded", "failed", "invalid-answer", "unavailable",
        "idempotency-conflict", "changed",
    ]);
}
