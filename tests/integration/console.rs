//! The web console. What the browser does is in `tests/browser/`.

mod scenes;

use std::fs;
use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use amorphos::{Failure, Payload};
use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use bytes::Bytes;
use http_body_util::Empty;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::time::timeout;

use crate::support::daemon::{Daemon, Site};

const MARKUP: &str = "<script>window.ran = 1</script><img src=x onerror='window.ran = 1'>";
const PATIENCE: Duration = Duration::from_secs(300);

#[tokio::test]
async fn every_file_is_served_under_a_strict_policy_and_data_needs_the_token() {
    let a = Site::new(["a.example"]).start("a.example", "").await;
    let client = Client::builder(TokioExecutor::new()).build_http::<Empty<Bytes>>();
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../amorphos-cli/console");
    for file in fs::read_dir(folder).unwrap() {
        let file = file.unwrap().path();
        let path = match file.file_name().unwrap().to_str().unwrap() {
            "index.html" => "/".to_owned(),
            name => format!("/console/{name}"),
        };
        let served = a.try_http("GET", &path, None, "").await;
        let content = fs::read_to_string(&file).unwrap();
        assert_eq!(served, Some((200, content)), "{path}");

        let url = format!("http://{}{path}", a.admin_address());
        let response = client.get(url.parse().unwrap()).await.unwrap();
        let header = |name| response.headers()[name].to_str().unwrap();
        let content_type = match file.extension().unwrap().to_str().unwrap() {
            "js" => "text/javascript",
            "svg" => "image/svg+xml",
            other => &format!("text/{other}"),
        };
        assert!(header("content-type").starts_with(content_type), "{path}");
        assert_eq!(header("x-content-type-options"), "nosniff");
        let policy = header("content-security-policy");
        assert!(policy.starts_with("default-src 'none';"), "{policy}");
        assert!(policy.contains("frame-ancestors 'none'"), "{policy}");
        let mut sources = policy
            .split(';')
            .flat_map(|rule| rule.split_whitespace().skip(1));
        assert!(
            sources.all(|source| ["'none'", "'self'", "'script'"].contains(&source)),
            "{policy}"
        );
    }
    for path in [
        "/v1/host",
        "/v1/attention",
        "/v1/peers",
        "/v1/stats",
        "/v1/outbox",
    ] {
        for token in [None, Some("not-the-admin-token")] {
            let (status, body) = a.try_http("GET", path, token, "").await.unwrap();
            assert_eq!(status, 401, "{path}");
            assert!(!body.contains("a.example"), "{body}");
        }
        a.get(path).await;
    }
}

/// The program behind b.example's `[[service]]`.
#[derive(Default)]
struct Desk {
    refusal: Option<Failure>,
    taken: Vec<String>,
}

#[derive(Deserialize)]
struct Order {
    payload: Payload,
}

async fn take(State(desk): State<Arc<Mutex<Desk>>>, Json(order): Json<Order>) -> Json<Payload> {
    let mut desk = desk.lock();
    if let Some(failure) = &desk.refusal {
        return Json(failure.to_payload());
    }
    desk.taken
        .push(serde_json::to_string(&order.payload).unwrap());
    Json(order.payload)
}

/// Sends durably, and gives the message's id.
async fn order(from: &Daemon, host: &str, item: &str) -> String {
    let send = json!({"host": host, "protocol": "shop", "service": "desk", "action": "order", "payload": {"item": item}});
    let (status, body) = from.http("POST", "/v1/send", &send.to_string()).await;
    assert!(status < 300, "{body}");
    let stored: serde_json::Value = serde_json::from_str(&body).unwrap();
    stored["id"].as_str().unwrap().to_owned()
}

#[tokio::test]
#[ignore = "needs Chromium and Node"]
async fn an_operator_runs_a_live_federation_from_a_browser() {
    let desk = Arc::new(Mutex::new(Desk::default()));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let service = format!(
        "[[service]]\nprotocol = 'shop'\nversion = '1.0.0'\nservice = 'desk'\n\
         actions = ['order']\nurl = 'http://{}/'\nallow = ['*']",
        listener.local_addr().unwrap()
    );
    let routes = Router::new().route("/", post(take));
    tokio::spawn(axum::serve(listener, routes.with_state(Arc::clone(&desk))).into_future());
    let site = Site::new(["a.example", "b.example", "c.example"]);
    let (mut a, _b, mut c) = tokio::join!(
        site.start("a.example", ""),
        site.start("b.example", &service),
        site.start("c.example", &service),
    );
    for peer in ["b.example", "c.example"] {
        a.run(&["call", peer, "status", "monitor", "ping"])
            .await
            .ok();
    }

    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("browser");
    assert!(
        folder.join("node_modules").exists(),
        "run `npm ci` in tests/browser"
    );
    let mut script = a.program("node", &[folder.join("console.js").to_str().unwrap()]);
    let script = script
        .env("CONSOLE_URL", format!("http://{}/", a.admin_address()))
        .env("CONSOLE_TOKEN", a.token())
        .env("CONSOLE_MARKUP", MARKUP);
    let mut script = script.stderr(Stdio::inherit()).spawn().unwrap();
    let mut replies = script.stdin.take().unwrap();
    let mut wishes = BufReader::new(script.stdout.take().unwrap()).lines();

    // The script asks, a line at a time, for what has to happen in the federation.
    while let Some(wish) = timeout(PATIENCE, wishes.next_line())
        .await
        .unwrap()
        .unwrap()
    {
        let mut reply = String::new();
        match wish.split(' ').collect::<Vec<_>>()[..] {
            ["kill", "a"] => a.kill().await,
            ["start", "a"] => a.start().await,
            ["kill", "c"] => c.kill().await,
            ["desk", "refuses"] => desk.lock().refusal = Some(Failure::forbidden(MARKUP)),
            // Many in a row with `forbidden` would wait, and not become dead letters.
            ["desk", "runs", "out"] => desk.lock().refusal = Some(Failure::new("sold-out", MARKUP)),
            ["desk", "rests"] => desk.lock().refusal = Some(Failure::unavailable("gone to lunch")),
            ["desk", "opens"] => desk.lock().refusal = None,
            ["order", item, host] => reply = order(&a, host, item).await,
            ["await", id] => {
                let standing = a.get(&format!("/v1/messages/{id}?wait=90s")).await;
                reply = standing["state"].as_str().unwrap().to_owned();
            }
            _ => panic!("the script asked for {wish:?}"),
        }
        reply.push('\n');
        replies.write_all(reply.as_bytes()).await.unwrap();
    }
    assert!(script.wait().await.unwrap().success());
    // What was retried and what was called arrived as written, and what was dropped never did.
    let arrived = [
        r#"{"item":"tea"}"#,
        r#"{"item":"plums"}"#,
        r#"{"n":12345678901234567890123,"x":1.10,"s":"a, \"b\": {c}"}"#,
    ];
    assert_eq!(desk.lock().taken, arrived);
}
