//! `[telemetry]`: which traces cross, and what a collector gets.

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::Full;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use super::forwarding::{Program, entry};
use crate::feeds::daemon::FEED;
use crate::support::daemon::{Daemon, Port, Site};
use crate::support::wait;

/// Gives its address, and all that is posted to it.
async fn collector() -> (String, Arc<Mutex<Vec<u8>>>) {
    let (listener, posted) = (
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
        Arc::<Mutex<Vec<u8>>>::default(),
    );
    let (url, kept) = (
        format!("http://{}", listener.local_addr().unwrap()),
        Arc::clone(&posted),
    );
    let take = axum::routing::post(async move |body: Bytes| kept.lock().extend(body));
    tokio::spawn(
        axum::serve(listener, axum::Router::new().route("/v1/traces", take)).into_future(),
    );
    (url, posted)
}

/// A trace's id as OTLP has it, and as a `traceparent` does.
const TRACE: (&str, &str) = ("the trace's name", "7468652074726163652773206e616d65");

async fn post_in_trace(daemon: &Daemon, path: &str, body: Value) {
    let request = hyper::Request::post(format!("http://{}{path}", daemon.admin_address()))
        .header("authorization", format!("Bearer {}", daemon.token()))
        .header("traceparent", format!("00-{}-00f067aa0ba902b7-01", TRACE.1))
        .body(Full::new(Bytes::from(body.to_string())));
    let client = Client::builder(TokioExecutor::new()).build_http();
    assert_eq!(
        client.request(request.unwrap()).await.unwrap().status(),
        200
    );
}

fn order() -> Value {
    json!({"host": "b.example", "protocol": "orders", "service": "desk", "action": "place", "payload": {"note": "secret"}})
}

/// Whether the program's post of this number, from 0, is within the trace.
async fn is_traced(program: &Program, number: usize) -> bool {
    let (headers, message) = wait::found("the program is asked", async || {
        program.seen.lock().get(number).cloned()
    })
    .await;
    let header = headers
        .get("traceparent")
        .map(|value| value.to_str().unwrap());
    assert_eq!(
        serde_json::from_str::<Value>(&message).unwrap()["traceparent"].as_str(),
        header
    );
    header.is_some_and(|parent| parent.contains(TRACE.1))
}

#[tokio::test]
async fn a_trace_follows_a_call_and_a_stored_send_to_the_program_and_is_exported_at_both_ends() {
    let (site, program) = (
        Site::new(["a.example", "b.example"]),
        Program::start().await,
    );
    let collectors = [collector().await, collector().await];
    let telemetry = |n: usize| {
        format!(
            "[telemetry]\nendpoint = '{}'\npropagate = '*.example'\n",
            collectors[n].0
        )
    };
    let mut a = site.start("a.example", &telemetry(0)).await;
    post_in_trace(&a, "/v1/send", order()).await;
    a.kill().await;
    let mut b = site
        .start(
            "b.example",
            &(telemetry(1) + &entry("desk", &program.url, "allow = '*'")),
        )
        .await;
    a.start().await;
    assert!(is_traced(&program, 0).await);
    post_in_trace(&a, "/v1/call", order()).await;
    assert!(is_traced(&program, 1).await);

    for (_, posted) in &collectors {
        let has = |words: &str| String::from_utf8_lossy(&posted.lock()).contains(words);
        wait::until("the spans are exported", async || {
            has(TRACE.0) && has("b.example/orders/desk/place")
        })
        .await;
        assert!(!has("secret"));
    }
    tokio::join!(a.stop(), b.stop());
}

#[tokio::test]
async fn a_trace_crosses_only_if_both_hosts_list_each_other_and_needs_no_collector() {
    let closed = Port::reserve();
    for (at_a, at_b, crosses) in [
        ("[]", "'*'", false),
        ("'*'", "'c.example'", false),
        ("'b.example'", "'a.example'", true),
    ] {
        let (site, program) = (
            Site::new(["a.example", "b.example"]),
            Program::start().await,
        );
        let telemetry = |hosts| {
            format!(
                "[telemetry]\nendpoint = 'http://{}'\npropagate = {hosts}\n",
                closed.address()
            )
        };
        let (for_a, for_b) = (
            telemetry(at_a),
            telemetry(at_b) + &entry("desk", &program.url, "allow = '*'"),
        );
        let (mut a, _b) = tokio::join!(
            site.start("a.example", &for_a),
            site.start("b.example", &for_b)
        );
        post_in_trace(&a, "/v1/call", order()).await;
        assert_eq!(is_traced(&program, 0).await, crosses, "{at_a}, {at_b}");
        if crosses {
            wait::until("the log warns", async || {
                a.log().contains("the collector takes no spans")
            })
            .await;
        }
        a.stop().await;
    }
}

#[tokio::test]
async fn a_trace_follows_an_event_to_the_followers_program() {
    let (site, program) = (
        Site::new(["a.example", "b.example"]),
        Program::start().await,
    );
    let (url, _) = collector().await;
    let telemetry = format!("[telemetry]\nendpoint = '{url}'\npropagate = '*.example'\n");
    let a = site.start("a.example", &format!("{telemetry}{FEED}")).await;
    post_in_trace(
        &a,
        "/v1/publish",
        json!({"protocol": "blog", "feed": "posts"}),
    )
    .await;
    a.run(&["publish", "blog", "posts"]).await.ok();
    let follow = format!(
        "{telemetry}[[follow]]\nhost = 'a.example'\nprotocol = 'blog'\nfeed = 'posts'\n\
         from = 'start'\nurl = '{}'",
        program.url
    );
    let _b = site.start("b.example", &follow).await;
    wait::until("both are posted", async || program.seen.lock().len() == 2).await;
    let seen = program.seen.lock();
    let parents = seen
        .iter()
        .map(|(headers, _)| format!("{:?}", headers.get("traceparent")));
    let traced: Vec<_> = parents.map(|parent| parent.contains(TRACE.1)).collect();
    assert_eq!(traced, [true, false]);
}

/// A running host with this variable, whose service `desk` is `program`, and what its collector gets.
async fn exporting(variable: (&str, &str), program: &Program) -> (Daemon, Arc<Mutex<Vec<u8>>>) {
    let (url, posted) = collector().await;
    let extra = format!("[telemetry]\nendpoint = '{url}'\n") + &entry("desk", &program.url, "");
    let mut b = Site::new(["b.example"]).daemon("b.example", &extra);
    b.set("OTEL_BSP_SCHEDULE_DELAY", 10);
    b.set(variable.0, variable.1);
    b.start().await;
    post_in_trace(&b, "/v1/call", order()).await;
    (b, posted)
}

#[tokio::test]
async fn the_services_name_is_the_hosts_unless_a_variable_gives_one() {
    for (variable, name) in [
        (("OTEL_SERVICE_NAME", ""), "b.example"),
        (("OTEL_SERVICE_NAME", "the-shop"), "the-shop"),
        (
            ("OTEL_RESOURCE_ATTRIBUTES", "service.name=the-till"),
            "the-till",
        ),
    ] {
        let (_b, posted) = exporting(variable, &Program::start().await).await;
        let after_key = wait::found("spans come", async || {
            let text = String::from_utf8_lossy(&posted.lock()).into_owned();
            Some(text.split_once("service.name")?.1.to_owned())
        })
        .await;
        // Four bytes of tags and lengths stand between a key and its text.
        assert_eq!(after_key.find(name), Some(4), "{variable:?}");
    }
}

#[tokio::test]
async fn a_variable_stops_the_export_and_traces_still_pass_through() {
    for variable in [
        ("OTEL_SDK_DISABLED", "TRUE"),
        ("OTEL_TRACES_EXPORTER", "none"),
    ] {
        let program = Program::start().await;
        let (mut b, posted) = exporting(variable, &program).await;
        assert!(is_traced(&program, 0).await);
        b.stop().await;
        assert!(posted.lock().is_empty(), "{variable:?}");
    }
}
