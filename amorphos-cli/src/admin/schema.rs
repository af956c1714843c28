//! Schemas for the fields whose Rust type says too little, such as text that is one of a few words.

use utoipa::openapi::{ObjectBuilder, RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

use crate::config::BRIDGES;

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

schemas! {
    Payload: ObjectBuilder::new().description(Some("Any JSON object. It travels exactly as written."));
    Duration: text().description(Some("A time with its unit.")).examples(["500ms", "10s", "2h"]);
    HostName: text().description(Some("host[:port]"));
    Bridge: one_of(BRIDGES);
    Alive: one_of(["ok"]);
    Database: one_of(["sqlite", "postgres"]);
    Health: one_of(["up", "idle", "down"]);
    MessageState: one_of(["pending", "answered", "dead"]);
    OutboxState: one_of(["pending", "dead"]);
    ProblemKind: one_of([
        "invalid", "unauthorized", "not-found", "name-taken", "too-large", "not-allowed",
        "no-such-host", "unreachable", "tls", "bad-host-info", "no-common-protocol", "refused",
        "timed-out", "overloaded", "failed", "invalid-answer", "unavailable",
        "idempotency-conflict",
    ]);
}
