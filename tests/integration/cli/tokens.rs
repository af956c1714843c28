//! Tokens for some protocols, and read-only ones.

use std::collections::BTreeSet;

use axum::body::Body;
use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use serde_json::{Value, json};

use super::forwarding::{Program, entry};
use crate::feeds::daemon::FEED;
use crate::support::daemon::{Daemon, Site};

const A: &str = "a.example";
const DOWN: &str = "down.example";

pub(crate) async fn add(host: &Daemon, arguments: &str) -> String {
    let command = Vec::from_iter(["tokens", "add"].into_iter().chain(arguments.split(' ')));
    host.run(&command).await.ok().to_owned()
}

/// Makes `request`, such as `GET /v1/host`.
pub(crate) async fn ask(
    host: &Daemon,
    token: &str,
    request: &str,
    body: impl ToString,
) -> (u16, Value) {
    let ((method, path), body) = (request.split_once(' ').unwrap(), body.to_string());
    let (status, text) = host
        .try_http(method, path, Some(token), &body)
        .await
        .unwrap();
    (status, serde_json::from_str(&text).unwrap_or_default())
}

/// Opens a stream of this host's `blog/posts`, and gives the way to wait for all that it brings.
pub(crate) async fn follow(host: &Daemon, token: &str) -> impl Future<Output = String> + use<> {
    let path = format!("/v1/follow?host={A}&protocol=blog&feed=posts");
    let request = hyper::Request::get(format!("http://{}{path}", host.admin_address()));
    let request = request.header("authorization", format!("Bearer {token}"));
    let client = Client::builder(TokioExecutor::new()).build_http();
    let response = client
        .request(request.body(Body::empty()).unwrap())
        .await
        .unwrap();
    assert_eq!(response.status(), 200);
    async {
        let whole = tokio::time::timeout(std::time::Duration::from_secs(120), response.collect());
        let whole = whole.await.expect("the stream ends").unwrap();
        String::from_utf8(whole.to_bytes().into()).unwrap()
    }
}

fn to(host: &str, protocol: &str) -> Value {
    json!({"host": host, "protocol": protocol, "service": "desk", "action": "place"})
}

#[tokio::test]
async fn tokens_are_managed_whether_or_not_the_host_runs_and_only_hashes_are_stored() {
    let mut host = Site::new([A]).daemon(A, "");
    assert_eq!(host.run(&["tokens", "list", "--json"]).await.ok(), "");
    let viewer = add(&host, "viewer --read-only").await;
    host.start().await;
    let shop = add(&host, "shop --protocol orders blog --protocol status").await;
    assert_eq!(ask(&host, &viewer, "GET /v1/host", "").await.0, 200);
    let listed = host.run(&["tokens", "list", "--json"]).await.lines();
    assert_eq!(listed[0]["protocols"], json!(["orders", "blog", "status"]));
    assert_eq!(
        (&listed[1]["name"], &listed[1]["read-only"]),
        (&json!("viewer"), &json!(true))
    );
    for (name, protocol, words) in [
        ("shop", "blog", "already"),
        ("two words", "blog", "name is"),
        ("new", "blog/posts", "blog/posts"),
        ("new", "amorphos-ordered", "other protocols"),
    ] {
        host.run(&["tokens", "add", name, "--protocol", protocol])
            .await
            .fails(&[words]);
    }
    assert_eq!(host.run(&["tokens", "add", "new"]).await.code, Some(2));
    assert_eq!(
        host.http("POST", "/v1/tokens/add", r#"{"name": "new"}"#)
            .await
            .0,
        400
    );
    host.kill().await;
    for file in std::fs::read_dir(host.path("data")).unwrap() {
        let bytes = std::fs::read(file.unwrap().path()).unwrap_or_default();
        let text = host.log() + &String::from_utf8_lossy(&bytes);
        assert!(!text.contains(&shop[4..]) && !text.contains(&viewer[4..]));
    }
    host.run(&["tokens", "remove", "viewer"]).await.ok();
    host.run(&["tokens", "remove", "viewer"])
        .await
        .fails(&["no token is called"]);
    host.start().await;
    assert_eq!(ask(&host, &viewer, "GET /v1/host", "").await.0, 401);
    let ping = format!("POST /v1/call/{A}/status/monitor/ping");
    assert_eq!(ask(&host, &shop, &ping, "{}").await.0, 200);
}

#[tokio::test]
async fn every_route_refuses_a_limited_token_but_those_that_are_listed() {
    let host = Site::new([A]).start(A, "").await;
    let document = host.get("/openapi.json").await;
    let open_to = async |token: String| {
        let mut open = BTreeSet::new();
        for (path, operations) in document["paths"].as_object().unwrap() {
            for (method, operation) in operations.as_object().unwrap() {
                let route = format!("{} {path}", method.to_uppercase());
                let request = route.replace(['{', '}'], "");
                let (status, reply) = ask(&host, &token, &request, "{}").await;
                if status == 403 {
                    assert_eq!(reply["kind"], "not-allowed");
                } else if operation["security"] != json!([]) {
                    open.insert(route);
                }
            }
        }
        Vec::from_iter(open).join(", ")
    };
    assert_eq!(
        open_to(add(&host, "viewer --read-only").await).await,
        "GET /metrics, GET /v1/attention, GET /v1/blocks, GET /v1/feeds, GET /v1/follows, GET /v1/host, \
         GET /v1/outbox, GET /v1/peers, GET /v1/stats, GET /v1/trace/{id}"
    );
    // No request here names the token's protocol, so only those pass that look up messages.
    assert_eq!(
        open_to(add(&host, "shop --protocol orders").await).await,
        "GET /v1/messages/{id}, GET /v1/outbox, GET /v1/outbox/{id}, GET /v1/trace/{id}"
    );
}

#[tokio::test]
async fn a_token_makes_requests_publishes_and_sees_messages_in_its_own_protocols_alone() {
    let program = Program::start().await;
    let text = entry("desk", &program.url, "") + FEED + &FEED.replace("blog", "orders");
    let host = Site::new([A, DOWN]).start(A, &text).await;
    let shop = add(&host, "shop --protocol orders").await;
    for (protocol, expected) in [
        ("orders", 200),
        ("ORDERS", 200),
        ("blog", 403),
        ("orders-x", 403),
    ] {
        let follow = format!("GET /v1/follow?host={A}&protocol={protocol}&feed=posts&count=0");
        for (request, body) in [
            ("POST /v1/call", to(A, protocol)),
            (
                &format!("POST /v1/call/{A}/{protocol}/desk/place"),
                json!({}),
            ),
            ("POST /v1/send", to(A, protocol)),
            (
                "POST /v1/describe",
                json!({"host": A, "protocol": protocol}),
            ),
            (
                "POST /v1/publish",
                json!({"protocol": protocol, "feed": "posts"}),
            ),
            (&follow, json!({})),
        ] {
            let (status, reply) = ask(&host, &shop, request, body).await;
            assert_eq!(status, expected, "{request} in {protocol}: {reply}");
        }
    }
    let twice = r#"{"protocol": "orders", "feed": "posts", "protocol": "blog"}"#;
    assert_eq!(ask(&host, &shop, "POST /v1/publish", twice).await.0, 400);

    let admin = host.token();
    let send = async |body: Value| {
        let stored = ask(&host, &admin, "POST /v1/send", body).await.1;
        stored["ids"][0].as_str().unwrap().to_owned()
    };
    let mut many = to(DOWN, "blog");
    many["payloads"] = json!(vec![json!({}); 600]);
    let (others, first) = (send(many.clone()).await, send(to(DOWN, "orders")).await);
    send(many).await;
    let second = send(to(DOWN, "orders")).await;
    let listing = format!("GET /v1/outbox?host={DOWN}&limit=1");
    let page = ask(&host, &shop, &listing, "").await.1;
    assert_eq!(page["messages"][0]["id"], first);
    let page = ask(
        &host,
        &shop,
        &format!("{listing}&after={}", page["next"]),
        "",
    )
    .await
    .1;
    assert_eq!(
        (&page["messages"][0]["id"], &page["next"]),
        (&json!(second), &Value::Null)
    );
    for route in ["messages", "outbox", "trace"] {
        for (id, expected) in [(&*first, 200), (&others, 403), ("unknown", 404)] {
            let (status, _) = ask(&host, &shop, &format!("GET /v1/{route}/{id}"), "").await;
            assert_eq!(status, expected, "{route}");
        }
    }
    let ping = json!({"host": A, "protocol": "status", "service": "monitor", "action": "ping"});
    for (id, expected) in [(send(to(A, "orders")).await, 200), (send(ping).await, 403)] {
        assert_eq!(
            host.get(&format!("/v1/messages/{id}?wait=90s")).await["state"],
            "answered"
        );
        let (status, _) = ask(&host, &shop, &format!("GET /v1/messages/{id}"), "").await;
        assert_eq!(status, expected);
    }
}

#[tokio::test]
async fn removing_a_token_ends_its_streams_and_calls_and_no_others() {
    let program = Program::start().await;
    program.gate.send_replace(false);
    let text = entry("desk", &program.url, "timeout = '90s'") + FEED;
    let mut host = Site::new([A]).start(A, &text).await;
    let shop = add(&host, "shop --protocol orders,blog").await;
    let other = add(&host, "other --protocol blog").await;
    let (ended, kept) = (follow(&host, &shop).await, follow(&host, &other).await);
    let call = format!("POST /v1/call/{A}/orders/desk/place?timeout=90s");
    let ((status, reply), _) = tokio::join!(ask(&host, &shop, &call, "{}"), async {
        program.until_asked().await;
        host.run(&["tokens", "remove", "shop"]).await.ok();
    });
    assert_eq!(
        (status, &reply["may-have-been-delivered"]),
        (401, &json!(true))
    );
    let last: Value = serde_json::from_str(&ended.await).unwrap();
    assert_eq!(last["error"]["kind"], "unauthorized");
    add(&host, "shop --protocol orders").await;
    assert_eq!(ask(&host, &shop, &call, "{}").await.0, 401);
    program.gate.send_replace(true);
    host.stop().await;
    assert!(kept.await.contains("this host is stopping"));
}
