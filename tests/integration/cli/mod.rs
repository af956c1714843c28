//! The `amorphos` command and its daemon, as real processes.

mod admin;
mod admin_listener;
mod alerts;
mod attention;
mod blocks;
mod bridge_settings;
mod bridges;
mod check;
mod configuration;
mod crashes;
mod demo;
mod first_steps;
mod forwarding;
mod inspect;
mod logging;
mod machine;
mod messages;
mod programs;
mod recipes;
mod reload;
mod running_programs;
mod sending;
mod set_ups;
mod signals;
mod storage;
mod telemetry;
pub(crate) mod tokens;
mod trace;
mod users;

use crate::support::bridge::LineClient;
use crate::support::daemon::{Daemon, Output, Site};

const EXAMPLE: &str = "[example]\nallow = ['*']";
const EXON: &str = "[exon]\nlisten = '127.0.0.1:0'\n";
const PING: [&str; 5] = ["call", "b.example", "status", "monitor", "ping"];
const POST: [&str; 5] = ["send", "b.example", "example", "repository", "post-example"];

/// `a.example` with no service, and `b.example` with `extra`, both running.
async fn pair(extra: &str) -> (Daemon, Daemon) {
    let site = Site::new(["a.example", "b.example", "down.example"]);
    tokio::join!(site.start("a.example", ""), site.start("b.example", extra))
}

async fn native(daemon: &Daemon, bridge: &str) -> LineClient {
    LineClient::connect(daemon.listeners(bridge)[0]).await
}

async fn add_user(
    daemon: &Daemon,
    protocol: &str,
    name: &str,
    password: impl AsRef<[u8]>,
) -> Output {
    let command = ["user", "add", protocol, name, "--password-stdin"];
    daemon.feed(&command, password).await
}

fn with<'a>(command: &[&'a str], more: &[&'a str]) -> Vec<&'a str> {
    [command, more].concat()
}

/// Every text in the repository of `b.example`, oldest first.
async fn texts(b: &Daemon) -> Vec<String> {
    let mut texts = Vec::new();
    for _ in 0..100 {
        let page = format!(r#"{{"offset": {}}}"#, texts.len());
        let list = [
            "call",
            "b.example",
            "example",
            "repository",
            "list-examples",
            &page,
            "--timeout",
            "60s",
        ];
        let listing: amorphos_example::Listing =
            serde_json::from_str(b.run(&list).await.ok()).unwrap();
        texts.extend(listing.texts);
        if texts.len() as u64 == listing.total {
            break;
        }
    }
    texts
}

/// The same text as various editors and shells save it.
fn as_saved(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        windows.clone().into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows
            .chars()
            .flat_map(|c| u32::from(c).to_le_bytes())
            .collect(),
        text.replace('\n', "\r").into_bytes(),
    ]
}

/// One `post-example` payload a line.
fn posts(texts: &[String]) -> String {
    texts
        .iter()
        .map(|text| format!("{}\n", serde_json::json!({"text": text})))
        .collect()
}

async fn until_delivered(sender: &Daemon) {
    crate::support::wait::until("the outbox is empty", async || {
        sender.get("/v1/outbox?limit=1").await["messages"][0].is_null()
    })
    .await;
}
