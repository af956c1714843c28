//! What a trace carries from host to host, and what its exported spans say.

use std::sync::Arc;

use axum::Router;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;
use bytes::Bytes;
use http_body_util::Full;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::feeds::daemon::FEED;
use crate::support::daemon::{Daemon, Site};
use crate::support::wait::until;

/// A collector at `/v1/traces`, and at `/` a program that refuses everything.
#[derive(Clone, Default)]
struct Outside {
    url: String,
    exported: Arc<Mutex<Vec<u8>>>,
    parents: Arc<Mutex<Vec<String>>>,
}

impl Outside {
    async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let outside = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            ..Self::default()
        };
        let (exported, parents) = (outside.exported.clone(), outside.parents.clone());
        let collect = async move |body: Bytes| exported.lock().extend(body);
        let refuse = async move |headers: HeaderMap| {
            let parent = headers["traceparent"].to_str().unwrap();
            parents.lock().push(parent.to_owned());
            StatusCode::UNPROCESSABLE_ENTITY
        };
        let routes = Router::new().route("/v1/traces", post(collect));
        tokio::spawn(axum::serve(listener, routes.route("/", post(refuse))).into_future());
        outside
    }

    fn telemetry(&self) -> String {
        format!("[telemetry]\nendpoint = '{}'\npropagate = '*'\n", self.url)
    }

    async fn until_exported(&self, what: &str, bytes: &str) {
        let has = async || String::from_utf8_lossy(&self.exported.lock()).contains(bytes);
        until(what, has).await;
    }
}

/// Posts within a trace that has every flag set.
async fn post_traced(daemon: &Daemon, path: &str, state: &str, body: &Value) {
    let parent = "00-0bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-ff";
    let request = hyper::Request::post(format!("http://{}{path}", daemon.admin_address()))
        .header("authorization", format!("Bearer {}", daemon.token()))
        .header("traceparent", parent)
        .header("tracestate", state)
        .body(Full::new(Bytes::from(body.to_string())));
    let client = Client::builder(TokioExecutor::new()).build_http();
    client.request(request.unwrap()).await.unwrap();
}

/// `a.example` has a feed. `b.example` follows it, and has the service that [`order`] is for.
async fn pair(site: &Site, at_a: &Outside, at_b: &Outside) -> (Daemon, Daemon) {
    let url = &at_b.url;
    let for_a = at_a.telemetry() + FEED;
    let for_b = format!(
        "{}[[service]]\nprotocol = 'orders'\nversion = '1.0.0'\nservice = 'desk'\nurl = '{url}'\nallow = '*'\nactions = ['place']\n\
         [[follow]]\nhost = 'a.example'\nprotocol = 'blog'\nfeed = 'posts'\nfrom = 'start'\nurl = '{url}'",
        at_b.telemetry()
    );
    let a = site.start("a.example", &for_a).await;
    (a, site.start("b.example", &for_b).await)
}

fn order() -> Value {
    json!({"host": "b.example", "protocol": "orders", "service": "desk", "action": "place"})
}

#[tokio::test]
async fn calls_sends_and_events_carry_the_state_of_a_trace_and_no_unknown_flag() {
    let site = Site::new(["a.example", "b.example"]);
    let (at_a, at_b) = (Outside::start().await, Outside::start().await);
    let (a, _b) = pair(&site, &at_a, &at_b).await;
    let event = json!({"protocol": "blog", "feed": "posts"});
    let posts = [
        ("/v1/call", "by=call,other=a-\"b\"", order()),
        ("/v1/send", "by=send,other=a-b", order()),
        ("/v1/publish", "by=event,other=a-b", event),
    ];
    for (path, state, body) in &posts {
        post_traced(&a, path, state, body).await;
    }
    until("the program is asked", async || {
        at_b.parents.lock().len() >= 3
    })
    .await;
    let parents = at_b.parents.lock().clone();
    assert!(
        parents.iter().all(|one| one.ends_with("-01")),
        "{parents:?}"
    );
    for (path, state, _) in posts {
        at_b.until_exported(path, state).await;
    }
}

#[tokio::test]
async fn a_failed_call_is_exported_as_an_error_of_a_client_and_a_server() {
    let site = Site::new(["a.example", "b.example"]);
    let (at_a, at_b) = (Outside::start().await, Outside::start().await);
    let (a, b) = pair(&site, &at_a, &at_b).await;
    post_traced(&a, "/v1/call", "", &order()).await;
    // In OTLP's encoding, a span's kind follows its name, and a status's code follows its text.
    at_a.until_exported("a client's span", "call\x30\x03").await;
    at_b.until_exported("a server's span", "request\x30\x02")
        .await;
    for outside in [&at_a, &at_b] {
        let status = "invalid-payload\x18\x02";
        outside.until_exported("an error", status).await;
    }

    let event = json!({"protocol": "blog", "feed": "posts"});
    post_traced(&a, "/v1/publish", "", &event).await;
    at_b.until_exported("a consumer's span", "event\x30\x05")
        .await;
    assert!(!b.log().contains("otel."), "{}", b.log());
}
