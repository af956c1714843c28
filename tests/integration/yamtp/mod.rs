//! The YAMTP bridge.

mod codec;
mod conformance;
mod refusals;
mod service;
mod timer;
mod typing;
mod upstream;

use amorphos_yamtp::Settings;
use serde_json::{Value, json};

use crate::support::bridge::{FRONT, LineClient, Rig, Setup};

const ECHO: &str = "/echo.yamtp";
const RECORDS: &str = "/records.yamtp";

/// With the account `ada`.
async fn rig(setup: Setup, settings: Settings) -> Rig<Settings> {
    let rig = Rig::start(setup, settings).await;
    rig.add_user("ada", "correct horse").await;
    rig
}

fn envelope(method: &str, message: impl Into<Value>) -> Value {
    let message = message.into();
    let mime = if message.is_object() {
        "application/json"
    } else {
        "text/plain"
    };
    json!({"headers": {"method": method, "mime": mime, "enc": null, "auth": false}, "message": message, "callback": null})
}

/// `value` with `new` at `path`, whose parts are joined by dots.
fn with(mut value: Value, path: &str, new: impl Into<Value>) -> Value {
    *path.split('.').fold(&mut value, |part, key| &mut part[key]) = new.into();
    value
}

fn as_user(envelope: Value, username: &str, password: &str) -> Value {
    let credentials = json!({"username": username, "password": password});
    with(
        with(envelope, "headers.auth", true),
        "credentials",
        credentials,
    )
}

fn as_ada(method: &str, message: Value) -> Value {
    as_user(envelope(method, message), "ada", "correct horse")
}

fn frame(start: &str, content: &str) -> String {
    let length = content.len();
    format!(
        "{start}\r\nHost: {FRONT}\r\nContent-Type: text/json\r\nContent-Length: {length}\r\n\r\n{content}"
    )
}

fn native(page: &str, envelope: &Value) -> String {
    let method = envelope["headers"]["method"].as_str().unwrap();
    frame(
        &format!("{method} {page} YAMTP/0.0.03"),
        &envelope.to_string(),
    ) + "\r\n\r\n"
}

fn http(page: &str, envelope: &Value) -> String {
    let method = envelope["headers"]["method"].as_str().unwrap();
    frame(
        &format!("POST {page} HTTP/1.1\r\nYAMTP-Method: {method}"),
        &envelope.to_string(),
    )
}

/// A request or a response.
#[derive(Debug)]
struct Received {
    head: Vec<String>,
    text: String,
    /// Null if it has a number that no double can hold.
    content: Value,
}

impl Received {
    async fn from(connection: &mut LineClient) -> Self {
        let mut head = Vec::new();
        while let Some(line) = connection.line().await.filter(|line| !line.is_empty()) {
            head.push(line);
        }
        assert!(head.contains(&"Content-Type: text/json".into()), "{head:?}");
        let length = head
            .iter()
            .find_map(|line| line.strip_prefix("Content-Length: "))
            .unwrap();
        let text = String::from_utf8(connection.bytes(length.parse().unwrap()).await).unwrap();
        serde_json::from_str::<serde::de::IgnoredAny>(&text).unwrap();
        let content = text.parse().unwrap_or_default();
        Self {
            head,
            text,
            content,
        }
    }

    fn status(&self) -> u16 {
        self.head[0].split(' ').nth(1).unwrap().parse().unwrap()
    }

    /// Whether a 200 passes.
    fn passes(&self) -> bool {
        assert_eq!(self.status(), 200, "{self:?}");
        self.content["message"]["passes"].as_bool().unwrap()
    }

    fn data(&self) -> &Value {
        assert!(self.passes(), "{self:?}");
        &self.content["message"]["data"]
    }
}

async fn exchange(client: &mut LineClient, request: &str) -> Received {
    client.write(request).await;
    Received::from(client).await
}

async fn ask(client: &mut LineClient, page: &str, envelope: Value) -> Received {
    exchange(client, &native(page, &envelope)).await
}

async fn batch(client: &mut LineClient, start: &str, requests: Vec<Value>) -> Received {
    exchange(
        client,
        &frame(
            &format!("{start} YAMTP/0.0.03"),
            &json!(requests).to_string(),
        ),
    )
    .await
}

fn statuses(batch: &Received) -> Vec<u64> {
    let responses = batch.content.as_array().unwrap().iter();
    responses
        .map(|response| response["headers"]["status"].as_u64().unwrap())
        .collect()
}

fn record(key: &str, value: impl Into<Value>) -> Value {
    json!({"key": key, "value": value.into()})
}
