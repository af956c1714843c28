//! The Exon bridge.

mod codec;
mod conformance;
mod original;
mod service;
mod typing;
mod upstream;

use amorphos_exon::Settings;
use serde_json::{Value, json};

use crate::support::bridge::{LineClient, Rig, Setup};

pub(crate) const LOGIN: &str = r#"auth username="ada"::passwd="correct horse""#;

/// With the account `ada`.
pub(crate) async fn rig(setup: Setup, settings: Settings) -> Rig<Settings> {
    let rig = Rig::start(setup, settings).await;
    rig.add_user("ada", "correct horse").await;
    rig
}

pub(crate) async fn reply(client: &mut LineClient) -> Value {
    client
        .line()
        .await
        .expect("the connection ended")
        .parse()
        .unwrap()
}

pub(crate) async fn ask(client: &mut LineClient, line: &str) -> Value {
    client.send(line).await;
    reply(client).await
}

pub(crate) fn add(name: &str, comments: &str) -> String {
    format!(r#"add name="{name}"::comments="{comments}""#)
}

pub(crate) fn success(message: &str, data: impl Into<Value>) -> Value {
    json!({"status": "success", "message": message, "data": data.into()})
}

pub(crate) fn error(message: &str, data: impl Into<Value>) -> Value {
    json!({"status": "error", "message": message, "data": data.into()})
}

pub(crate) fn not_found() -> Value {
    error("Item not found.", "")
}

fn registered(id: u64) -> Value {
    success("New item registered", id)
}

fn not_logged_in(data: impl Into<Value>) -> Value {
    error("Unauthorized action - User not logged in", data)
}

fn protocol_error() -> Value {
    error("Protocol error, please refer to the documentation", ())
}

fn unavailable() -> Value {
    error("Service unavailable, please try again later", ())
}
