//! Programs behind `[[service]]` that are slow, down or careless.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::http::StatusCode;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use super::forwarding::{Program, entry, place};
use super::{pair, until_delivered};
use crate::support::daemon::Daemon;
use crate::support::wait;

/// The ids that a program has been asked to run, in order.
type Runs = Arc<Mutex<Vec<String>>>;

/// A program that replies with the status that `work` gives. As real ones do, it finishes its work
/// even if the connection closes.
async fn program<F>(work: impl Fn() -> F + Clone + Send + Sync + 'static) -> (String, Runs)
where
    F: Future<Output = StatusCode> + Send + 'static,
{
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, runs) = (
        format!("http://{}/", listener.local_addr().unwrap()),
        Runs::default(),
    );
    let noted = Arc::clone(&runs);
    let handler = move |axum::Json(message): axum::Json<Value>| {
        noted.lock().push(message["id"].to_string());
        let working = tokio::spawn(work());
        async { working.await.unwrap() }
    };
    let routes = axum::Router::new().route("/", axum::routing::post(handler));
    tokio::spawn(axum::serve(listener, routes).into_future());
    (url, runs)
}

async fn send_many(from: &Daemon, count: usize) {
    let send = ["send", "b.example", "orders", "desk", "place", "-"];
    from.feed(&send, "{}\n".repeat(count)).await.ok();
}

async fn answer(a: &Daemon, id: &str) -> String {
    let answer = a.run(&["outbox", "answer", id, "--timeout", "90s"]).await;
    answer.ok().to_owned()
}

#[tokio::test]
async fn each_of_300_sends_runs_once_in_a_program_that_takes_one_at_a_time() {
    let run = async |durable: bool| {
        let turn = Arc::new(tokio::sync::Mutex::new(()));
        let (url, runs) = program(move || {
            let turn = Arc::clone(&turn);
            async move {
                let _alone = turn.lock().await;
                tokio::time::sleep(Duration::from_millis(20)).await;
                StatusCode::OK
            }
        })
        .await;
        let more = format!("allow = '*'\ntimeout = '2s'\ndurable = {durable}");
        let (a, _b) = pair(&entry("desk", &url, &more)).await;
        send_many(&a, 300).await;
        until_delivered(&a).await;
        let runs = runs.lock();
        assert_eq!((runs.len(), BTreeSet::from_iter(&*runs).len()), (300, 300));
    };
    tokio::join!(run(true), run(false));
}

#[tokio::test]
async fn a_duplicate_waits_for_the_late_answer() {
    for durable in [true, false] {
        let program = Program::start().await;
        let more = format!("allow = '*'\ntimeout = '100ms'\ndurable = {durable}");
        let (a, b) = pair(&entry("desk", &program.url, &more)).await;
        program.gate.send_replace(false);
        let sent = place(&a, "send", "desk", &json!({"body": r#"{"n":1}"#})).await;
        wait::until("a duplicate has come", async || {
            b.get("/v1/stats").await["messages-received"].as_u64() > Some(1)
        })
        .await;
        program.gate.send_replace(true);
        assert_eq!(answer(&a, sent.ok()).await, r#"{"n":1}"#);
        assert_eq!(program.seen.lock().len(), 1);
    }
}

#[tokio::test]
async fn a_late_answer_that_nobody_waits_for_is_stored_before_a_stop() {
    let program = Program::start().await;
    let more = "allow = '*'\ntimeout = '100ms'\ndurable = true\n[limits]\nshutdown-timeout = '90s'";
    let (mut a, mut b) = pair(&entry("desk", &program.url, more)).await;
    program.gate.send_replace(false);
    let sent = place(&a, "send", "desk", &json!({"body": r#"{"n":1}"#})).await;
    program.until_asked().await;
    a.kill().await;
    wait::until("no handler waits", async || {
        b.get("/v1/stats").await["running"] == 0
    })
    .await;
    b.signal("TERM");
    wait::until("it is stopping", async || b.log().contains("stopping")).await;
    program.gate.send_replace(true);
    assert_eq!(b.exited().await.code(), Some(0));
    b.start().await;
    a.start().await;
    assert_eq!(answer(&a, sent.ok()).await, r#"{"n":1}"#);
    assert_eq!(program.seen.lock().len(), 1);
}

#[tokio::test]
async fn a_2xx_means_done_whatever_its_body() {
    for durable in [true, false] {
        let program = Program::start().await;
        let more = format!("allow = '*'\ndurable = {durable}");
        let (a, mut b) = pair(&entry("desk", &program.url, &more)).await;
        let bodies = ["OK", "null", "[1]", "true", "\n", "<p>done", r#"{"cut": "#];
        for body in bodies {
            let sent = place(&a, "send", "desk", &json!({"status": 201, "body": body})).await;
            assert_eq!(answer(&a, sent.ok()).await, "{}");
        }
        assert_eq!(program.seen.lock().len(), bodies.len());
        b.stop().await;
        assert_eq!(b.log().matches("not a JSON object").count(), 1);
    }
}

#[tokio::test]
async fn a_program_that_answers_503_is_only_probed_until_it_is_back() {
    let is_up = Arc::new(AtomicBool::new(false));
    let seen = Arc::clone(&is_up);
    let (url, runs) = program(move || {
        std::future::ready(match seen.load(Ordering::SeqCst) {
            true => StatusCode::OK,
            false => StatusCode::SERVICE_UNAVAILABLE,
        })
    })
    .await;
    let (a, b) = pair(&entry("desk", &url, "allow = '*'\ndurable = true")).await;
    send_many(&a, 1000).await;
    // Calls do not back off, and so stand for a sender that does not either.
    let call = json!({"host": "b.example", "protocol": "orders", "service": "desk", "action": "place", "timeout": "90s"});
    let call = call.to_string();
    for _ in 0..5 {
        let calls = (0..100).map(|_| b.http("POST", "/v1/call", &call));
        for (_, reply) in futures_util::future::join_all(calls).await {
            assert!(reply.contains(r#""error-code":"unavailable""#), "{reply}");
        }
    }
    // The first few, and then a probe every 2 s.
    let posts = runs.lock().drain(..).count();
    assert!(posts < 150, "{posts}");
    is_up.store(true, Ordering::SeqCst);
    a.run(&["outbox", "retry", "--all", "--state", "pending"])
        .await
        .ok();
    until_delivered(&a).await;
    assert_eq!(BTreeSet::from_iter(&*runs.lock()).len(), 1000);
}
