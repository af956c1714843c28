//! Statements: making them, checking them, and keeping their keys.

mod commands;
mod finding_keys;
mod history;
mod issuer;
mod other_libraries;
mod refusals;
mod replicas;

use amorphos::statements::Statement;
use amorphos::{Error, ErrorKind, Host, Payload};
use serde_json::Value;

const POST: &str = "blog/post";

async fn sign(host: &Host) -> Statement {
    host.sign(POST, &Payload::default()).await.unwrap()
}

/// The keys for statements in some host information.
fn keys_in(info: &Value) -> Vec<Value> {
    let mut entries = info["service-protocols"].as_array().unwrap().iter();
    let entry = entries.find(|entry| entry["name"] == "amorphos-statements");
    entry.map_or(Vec::new(), |entry| {
        entry["parameters"]["keys"].as_array().unwrap().clone()
    })
}

fn keys_of(host: &Host) -> Vec<Value> {
    keys_in(&serde_json::json!(host.info()))
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(outcome: Result<T, Error>, kind: ErrorKind, words: &str) {
    let error = outcome.expect_err(words);
    assert!(
        error.kind() == kind && error.to_string().contains(words),
        "{words}: {error:?}"
    );
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: Result<T, Error>, words: &str) {
    assert_fails(outcome, ErrorKind::Invalid, words);
}
