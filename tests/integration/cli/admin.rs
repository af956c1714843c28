//! The admin API, held against its description.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{EXAMPLE, PING, pair};
use crate::feeds::daemon::FEED;
use crate::support::daemon::{Daemon, Port, Site};
use crate::support::postgres::Postgres;
use crate::support::wait;

/// Makes requests, and checks them and their responses against the daemon's own OpenAPI document.
struct Described<'a> {
    daemon: &'a Daemon,
    document: Value,
    used: BTreeSet<String>,
}

impl Described<'_> {
    fn check(&self, part: &Value, instance: &Value) {
        let mut schema = part["content"]["application/json"]["schema"].clone();
        assert!(schema.is_object(), "{part} describes no JSON");
        schema["components"] = self.document["components"].clone();
        if let Err(error) = jsonschema::validate(&schema, instance) {
            panic!("{instance} is not as described: {error}");
        }
    }

    async fn ask(&mut self, path: &str, body: Option<Value>, expected: u16) -> Value {
        let method = if body.is_some() { "POST" } else { "GET" };
        self.ask_by(method, path, body, expected).await
    }

    async fn ask_by(
        &mut self,
        method: &str,
        path: &str,
        body: Option<Value>,
        expected: u16,
    ) -> Value {
        let sent = body.as_ref().map(Value::to_string).unwrap_or_default();
        let (status, text) = self.daemon.http(method, path, &sent).await;
        assert_eq!(status, expected, "{path}: {text}");
        let route = match path {
            _ if path.starts_with("/v1/messages/") => "/v1/messages/{id}",
            _ if path.starts_with("/v1/call/") => "/v1/call/{host}/{protocol}/{service}/{action}",
            _ if path.starts_with("/v1/follows/") => &path
                .replace(char::is_numeric, "")
                .replace("/v/follows/", "/v1/follows/{id}"),
            _ if path.ends_with("/allow") => "/v1/files/{id}/allow",
            _ if path.starts_with("/v1/files/") && method == "DELETE" => "/v1/files/{id}",
            _ if path.starts_with("/v1/trace/") => "/v1/trace/{id}",
            _ if path.starts_with("/v1/outbox/") && body.is_none() => "/v1/outbox/{id}",
            _ => path.split('?').next().unwrap(),
        };
        self.used.insert(route.into());
        let operation = &self.document["paths"][route][method.to_lowercase()];
        let reply = serde_json::from_str(&text).unwrap();
        if status != 200 {
            self.check(&self.document["components"]["responses"]["Problem"], &reply);
            return reply;
        }
        self.check(&operation["responses"]["200"], &reply);
        body.inspect(|body| self.check(&operation["requestBody"], body));
        reply
    }
}

fn to(host: &str, action: &str, mut rest: Value) -> Option<Value> {
    for (key, part) in ["protocol", "service", "action"]
        .into_iter()
        .zip(action.split('/'))
    {
        rest[key] = part.into();
    }
    rest["host"] = host.into();
    Some(rest)
}

#[tokio::test]
async fn every_operation_answers_as_the_openapi_document_says() {
    const POST: &str = "example/repository/post-example";
    let site = Site::new(["a.example", "b.example"]);
    let (a, _b) = tokio::join!(
        site.start("a.example", FEED),
        site.start("b.example", EXAMPLE)
    );
    let mut api = Described {
        daemon: &a,
        document: a.get("/openapi.json").await,
        used: BTreeSet::new(),
    };

    let ping = json!({"payload": {"n": 1}, "timeout": "60s"});
    let answer = api
        .ask(
            "/v1/call",
            to("b.example", "status/monitor/ping", ping),
            200,
        )
        .await;
    assert_eq!(answer, json!({"payload": {"n": 1}}));
    let failed = api
        .ask(
            "/v1/call",
            to("b.example", "status/monitor/nope", json!({})),
            502,
        )
        .await;
    assert_eq!(
        (&failed["kind"], &failed["error-code"]),
        (&json!("failed"), &json!("unknown-action"))
    );
    let down = api
        .ask("/v1/call", to("down.example", POST, json!({})), 502)
        .await;
    assert_eq!(down["may-have-been-delivered"], false);
    api.ask(
        "/v1/call",
        to("b.example", POST, json!({"payload": [1]})),
        400,
    )
    .await;
    api.ask(
        "/v1/send",
        to("b.example", POST, json!({"order_key": "k"})),
        400,
    )
    .await;

    let one = json!({"payload": {"text": "x"}, "order-key": "k"});
    let stored = api.ask("/v1/send", to("b.example", POST, one), 200).await;
    let path = format!("/v1/messages/{}?wait=90s", stored["id"].as_str().unwrap());
    assert_eq!(
        api.ask(&path, None, 200).await["payload"],
        json!({"status": "ok"})
    );
    api.ask("/v1/messages/nothing", None, 404).await;
    let large = json!({"payloads": [{}, {"text": "x".repeat(600_000)}]});
    let refused = api
        .ask("/v1/send", to("down.example", POST, large), 413)
        .await;
    assert!(
        refused["error-reason"]
            .as_str()
            .unwrap()
            .starts_with("payloads[1]")
    );
    let batch = api
        .ask(
            "/v1/send",
            to("down.example", POST, json!({"payloads": [{}, {}, {}]})),
            200,
        )
        .await;

    let shown = format!("/v1/outbox/{}", batch["ids"][0].as_str().unwrap());
    assert_eq!(api.ask(&shown, None, 200).await["payload"], json!({}));
    let first = api.ask("/v1/outbox?limit=2&state=pending", None, 200).await;
    let second = api
        .ask(&format!("/v1/outbox?after={}", first["next"]), None, 200)
        .await;
    assert_eq!(
        (&second["messages"][0]["id"], &second["next"]),
        (&batch["ids"][2], &Value::Null)
    );
    let peers = &api.ask("/v1/peers", None, 200).await["peers"];
    assert_eq!(
        (&peers[0]["health"], &peers[0]["protocol"]),
        (&json!("up"), &json!("phoenix-channel"))
    );
    assert_eq!(
        (&peers[1]["health"], &peers[1]["pending"]),
        (&json!("down"), &json!(3))
    );
    let pending = Some(json!({"host": "down.example", "state": "pending"}));
    assert_eq!(
        api.ask("/v1/outbox/retry", pending.clone(), 200).await["count"],
        3
    );
    api.ask("/v1/outbox/drop", Some(json!({})), 400).await;
    assert_eq!(api.ask("/v1/outbox/drop", pending, 200).await["count"], 3);

    assert_eq!(api.ask("/v1/stats", None, 200).await["sends-stored"], 4);
    let later = json!({"after": "1ms", "from": "form"});
    let dead = api
        .ask(
            "/v1/send",
            to("b.example", "status/monitor/nope", later),
            200,
        )
        .await;
    let id = dead["id"].as_str().unwrap();
    api.ask(&format!("/v1/messages/{id}?wait=90s"), None, 200)
        .await;
    let shown = api.ask(&format!("/v1/outbox/{id}"), None, 200).await;
    assert_eq!(shown["history"][0]["attempt"], 1);
    let attention = api.ask("/v1/attention", None, 200).await;
    assert_eq!(attention["items"][0]["subject"], "b.example");
    let miscounted = Some(json!({"ids": [id], "count": 2}));
    api.ask("/v1/outbox/drop", miscounted, 409).await;
    let as_new = Some(json!({"id": id, "as-new": true}));
    api.ask("/v1/outbox/drop", as_new.clone(), 400).await;
    api.ask("/v1/outbox/retry", Some(json!({"as-new": true})), 400)
        .await;
    assert!(api.ask("/v1/outbox/retry", as_new, 200).await["id"].is_string());
    api.ask("/v1/inspect", Some(json!({"host": "down.example"})), 200)
        .await;
    let ada = json!({"protocol": "mira", "name": "ada"});
    let new = json!({"protocol": "mira", "name": "ada", "password": "open-sesame"});
    api.ask("/v1/users/add", Some(new.clone()), 200).await;
    api.ask("/v1/users/passwd", Some(new.clone()), 200).await;
    api.ask("/v1/users/add", Some(new), 409).await;
    assert_eq!(api.ask("/v1/users", None, 200).await["users"], json!([ada]));
    api.ask("/v1/users?protocol=gopher", None, 400).await;
    api.ask("/v1/users/remove", Some(ada.clone()), 200).await;
    api.ask("/v1/users/remove", Some(ada), 404).await;
    let shop = json!({"name": "shop", "protocols": ["orders"]});
    api.ask("/v1/tokens/add", Some(shop.clone()), 200).await;
    api.ask("/v1/tokens/add", Some(shop), 409).await;
    api.ask("/v1/tokens", None, 200).await;
    api.ask("/v1/tokens/remove", Some(json!({"name": "shop"})), 200)
        .await;
    api.ask_by("POST", "/v1/reload", None, 200).await;
    let rotated = api
        .ask("/v1/keys/rotate", Some(json!({"overlap": "1h"})), 200)
        .await;
    let host = api.ask("/v1/host", None, 200).await;
    assert!(
        host["info"]
            .to_string()
            .contains(rotated["kid"].as_str().unwrap())
    );
    let sent = api
        .ask(
            "/v1/send",
            to("down.example", POST, json!({"payload": {}})),
            200,
        )
        .await;
    api.ask(
        &format!("/v1/trace/{}", sent["id"].as_str().unwrap()),
        None,
        200,
    )
    .await;
    api.ask(
        "/v1/blocks/add",
        Some(json!({"blocks": [{"host": "c.example"}]})),
        200,
    )
    .await;
    api.ask(
        "/v1/blocks/add",
        Some(json!({"blocks": [{"host": "d.example"}, {"host": "a*"}]})),
        400,
    )
    .await;
    assert_eq!(
        api.ask("/v1/blocks", None, 200).await["blocks"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
    api.ask(
        "/v1/blocks/remove",
        Some(json!({"hosts": ["c.example"]})),
        200,
    )
    .await;
    api.ask("/v1/describe", Some(json!({"host": "b.example"})), 200)
        .await;
    api.ask(
        "/v1/call/b.example/status/monitor/ping",
        Some(json!({"n": 1})),
        200,
    )
    .await;
    let grant = json!({"type": "grant", "payload": {"n": 1}, "for": "a.example", "expires": "1h"});
    let signed = api.ask("/v1/sign", Some(grant), 200).await;
    for (kind, status) in [("grant", 200), ("receipt", 400)] {
        let shown = json!({"type": kind, "statement": signed["statement"]});
        api.ask("/v1/verify", Some(shown), status).await;
    }
    let file = api.ask_by("POST", "/v1/files?allow=*&name=x&keep=1h", None, 200);
    let file = file.await;
    let listed = api.ask("/v1/files?limit=1", None, 200).await;
    assert_eq!(listed["files"][0]["reference"], file);
    let path = format!("/v1/files/{}", file["id"].as_str().unwrap());
    let readers = Some(json!({"allow": ["b.example"]}));
    api.ask(&format!("{path}/allow"), readers, 200).await;
    api.ask_by("DELETE", &path, None, 200).await;
    api.ask_by("DELETE", &path, None, 404).await;
    api.ask("/v1/files/get", Some(file), 502).await;
    let event = json!({"protocol": "blog", "feed": "posts", "payload": {}});
    assert_eq!(api.ask("/v1/publish", Some(event), 200).await["number"], 1);
    let first = json!({"protocol": "blog", "feed": "posts", "number": 1});
    assert_eq!(api.ask("/v1/erase", Some(first), 200).await["erased"], true);
    let follow = json!({"host": "a.example", "protocol": "blog", "feed": "posts", "url": "http://127.0.0.1:9/"});
    let id = api.ask("/v1/follows", Some(follow), 200).await["id"].take();
    assert_eq!(
        api.ask("/v1/follows", None, 200).await["follows"][0]["id"],
        id
    );
    assert_eq!(
        api.ask("/v1/feeds", None, 200).await["feeds"],
        json!(["blog/posts"])
    );
    let path = format!("/v1/follows/{id}");
    api.ask_by("POST", &format!("{path}/retry"), None, 200)
        .await;
    api.ask_by("DELETE", &path, None, 200).await;
    api.ask_by("POST", &format!("{path}/skip"), None, 404).await;
    for path in ["/healthz", "/readyz", "/openapi.json"] {
        api.ask(path, None, 200).await;
    }
    let described = api.document["paths"].as_object().unwrap().keys();
    let not_json: Vec<_> = described.filter(|path| !api.used.contains(*path)).collect();
    assert_eq!(
        BTreeSet::from_iter(not_json.into_iter().map(String::as_str)),
        ["/metrics", "/v1/backup", "/v1/follow", "/v1/stream"].into()
    );
}

#[tokio::test]
async fn only_what_is_described_as_open_answers_without_the_token() {
    let a = Site::new(["a.example"]).start("a.example", "").await;
    let (token, document) = (a.token(), a.get("/openapi.json").await);
    let mut open = BTreeSet::new();
    for (path, operations) in document["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            let is_open = operation["security"] == json!([]);
            open.extend(is_open.then_some(path.as_str()));
            for wrong in [None, Some(""), Some(&token[1..]), Some(&"0".repeat(64))] {
                let reply = a
                    .try_http(
                        &method.to_uppercase(),
                        &path.replace("{id}", "x"),
                        wrong,
                        "",
                    )
                    .await;
                assert_eq!(reply.unwrap().0, if is_open { 200 } else { 401 }, "{path}");
            }
        }
    }
    assert_eq!(open, ["/healthz", "/openapi.json", "/readyz"].into());
}

#[tokio::test]
async fn a_reachable_peer_that_refuses_its_messages_has_a_last_error() {
    refusals_are_shown("").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_refusing_peer_has_a_last_error_on_postgres() {
    let postgres = Postgres::new();
    refusals_are_shown(&format!("[store]\nurl = '{}'", postgres.url())).await;
}

async fn refusals_are_shown(store: &str) {
    let site = Site::new(["a.example", "b.example"]);
    let closed = Port::reserve();
    let service = format!(
        "[[service]]\nprotocol = 'orders'\nversion = '1.0.0'\nservice = 'desk'\n\
         actions = 'place'\nallow = '*'\nurl = 'http://{}/'",
        closed.address()
    );
    let (a, _b) = tokio::join!(
        site.start("a.example", store),
        site.start("b.example", &service)
    );
    let peer = async || a.get("/v1/peers").await["peers"][0].take();
    // First a dead letter, and then a message that waits as well.
    for (action, error) in [("nope", "unknown-action"), ("place", "down just now")] {
        a.run(&["send", "b.example", "orders", "desk", action])
            .await
            .ok();
        wait::until(error, async || {
            peer().await["last-error"].to_string().contains(error)
        })
        .await;
        assert_eq!(peer().await["health"], "up");
        assert!(a.run(&["peers"]).await.ok().contains(error));
    }
    a.run(&["outbox", "drop", "--all", "--state", "any"])
        .await
        .ok();
    assert_eq!(peer().await["last-error"], Value::Null);
}

#[tokio::test]
async fn peers_and_metrics_show_who_holds_how_much() {
    let (a, b) = pair(EXAMPLE).await;
    let post = [
        "call",
        "b.example",
        "example",
        "repository",
        "post-example",
        r#"{"text":"x"}"#,
    ];
    a.run(&post).await.ok();
    let peer = b.run(&["peers", "--json"]).await.lines().remove(0);
    let bytes = peer["stored-bytes"].as_u64().unwrap();
    assert!(peer["host"] == "a.example" && bytes > 0, "{peer}");
    assert!(b.run(&["peers"]).await.ok().contains(&format!(" {bytes} ")));
    let (_, metrics) = b.http("GET", "/metrics", "").await;
    for name in ["stored_bytes", "largest_peer_stored_bytes"] {
        assert!(
            metrics.contains(&format!("\namorphos_{name} {bytes}\n")),
            "{metrics}"
        );
    }
}

#[tokio::test]
async fn metrics_count_traffic_and_take_no_label_from_a_peer() {
    let (a, b) = pair("").await;
    a.run(&PING).await.ok();
    a.run(&["call", "b.example", "made-up", "made-up", "made-up"])
        .await
        .fails(&["unknown-protocol"]);
    let (status, metrics) = b.http("GET", "/metrics", "").await;
    assert_eq!(status, 200);
    for line in [
        "amorphos_messages_received_total 2",
        r#"amorphos_peers{health="up"} 1"#,
        r#"amorphos_outbox_messages{state="dead"} 0"#,
        r#"amorphos_request_duration_seconds_count{protocol="status",service="monitor",action="ping"} 1"#,
    ] {
        assert!(
            metrics.lines().any(|found| found == line),
            "no {line} in {metrics}"
        );
    }
    assert!(
        metrics
            .lines()
            .all(|line| line.starts_with("amorphos_") || line.starts_with('#'))
    );
    assert!(!metrics.contains("made-up") && !metrics.contains("a.example"));
}

#[tokio::test]
async fn silent_slow_and_oversized_requests_are_bounded() {
    let site = Site::new(["a.example", "b.example"]);
    let a = site
        .start("a.example", "[limits]\nhandshake-timeout = '1h'")
        .await;
    let mut crowd = Vec::new();
    for _ in 0..270 {
        crowd.push(TcpStream::connect(a.admin_address()).await.unwrap());
    }
    a.run(&["peers"]).await.ok();
    assert_eq!(
        crowd[0].read(&mut [0]).await.unwrap(),
        0,
        "the quietest is turned out"
    );
    drop(crowd);

    let first_line = async |daemon: &Daemon, request: String| {
        let mut socket = TcpStream::connect(daemon.admin_address()).await.unwrap();
        _ = socket.write_all(request.as_bytes()).await;
        let mut start = [0; 12];
        socket
            .read_exact(&mut start)
            .await
            .ok()
            .map(|_| String::from_utf8_lossy(&start).into_owned())
    };
    let head = |daemon: &Daemon, length: usize| {
        let token = daemon.token();
        format!(
            "POST /v1/call HTTP/1.1\r\nauthorization: Bearer {token}\r\ncontent-length: {length}\r\n\r\n"
        )
    };
    let over = (512 << 10) + (2 << 20) + 1;
    assert_eq!(
        first_line(&a, head(&a, over) + &" ".repeat(over))
            .await
            .unwrap(),
        "HTTP/1.1 413"
    );
    let endless = format!("GET /healthz HTTP/1.1\r\nx: {}", "x".repeat(200_000));
    assert!(
        first_line(&a, endless)
            .await
            .is_none_or(|line| line == "HTTP/1.1 431")
    );

    let b = site
        .start("b.example", "[limits]\nhandshake-timeout = '2s'")
        .await;
    let (body, head) = tokio::join!(first_line(&b, head(&b, 10)), first_line(&b, "GET /".into()));
    assert_eq!((body.as_deref(), head), (Some("HTTP/1.1 408"), None));
}
