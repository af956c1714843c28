//! What a program may count on: whose failures hold up whom, what becomes of its output, and what
//! its processes are given.

use std::sync::Arc;

use axum::http::StatusCode;
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde_json::json;
use tokio::net::TcpListener;

use super::configuration::host;
use super::forwarding::{Program, entry};
use crate::feeds::daemon::FEED;
use crate::support::daemon::{Daemon, PROGRAM, Site};
use crate::support::wait;

const PLACE: [&str; 5] = ["call", "a.example", "orders", "desk", "place"];

/// A host, not yet started, whose `orders/desk/place` runs the file `script`.
fn scripted(more: &str) -> Daemon {
    host(&entry("desk", "", more).replace("url = ''", "command = ['sh', 'script']"))
}

#[tokio::test]
async fn one_peers_failing_requests_cost_another_peer_none() {
    let site = Site::new(["a.example", "b.example", "c.example"]);
    let program = Program::start().await;
    let service = entry("desk", &program.url, "allow = '*'\ntimeout = '90s'");
    let (a, _b, c) = tokio::join!(
        site.start("a.example", ""),
        site.start("b.example", &service),
        site.start("c.example", "")
    );
    let call = "/v1/call/b.example/orders/desk/place?timeout=90s";
    let failing = join_all((0..100).map(|_| async {
        loop {
            a.http("POST", call, r#"{"status": 500}"#).await;
        }
    }));
    let good = async {
        for _ in 0..4 {
            // Enough to begin a pause, were the last good call to have ended one.
            let posts = program.seen.lock().len().max(8);
            wait::until("more fail", async || program.seen.lock().len() > posts).await;
            for reply in join_all((0..3).map(|_| c.http("POST", call, "{}"))).await {
                assert_eq!(reply, (200, "{}".into()));
            }
        }
    };
    tokio::select! {
        _ = failing => unreachable!(),
        () = good => {}
    }
}

/// A program that refuses each post with 429 and `Retry-After: 60`, unless its path is `/other`.
/// Gives its address, and the paths that it has seen.
async fn busy_program() -> (String, Arc<Mutex<Vec<String>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let seen = Arc::<Mutex<Vec<String>>>::default();
    let noted = Arc::clone(&seen);
    let routes = axum::Router::new().fallback(async move |uri: axum::http::Uri| {
        noted.lock().push(uri.path().into());
        let wait = if uri.path() == "/other" { "0" } else { "60" };
        (StatusCode::TOO_MANY_REQUESTS, [("retry-after", wait)])
    });
    tokio::spawn(axum::serve(listener, routes).into_future());
    (url, seen)
}

#[tokio::test]
async fn services_and_follows_both_wait_for_retry_after() {
    let (url, seen) = busy_program().await;
    let follow = |name| {
        format!(
            "[[follow]]\nhost = 'a.example'\nprotocol = 'blog'\nfeed = 'posts'\nfrom = 'start'\n\
             name = '{name}'\nurl = '{url}{name}'\n"
        )
    };
    let service = entry("desk", &format!("{url}service"), "");
    let mut a = host(&format!(
        "{FEED}{}{}{service}",
        follow("follow"),
        follow("other")
    ));
    a.start().await;
    let posts = |path| seen.lock().iter().filter(|seen| *seen == path).count();
    a.run(&["send", "a.example", "orders", "desk", "place"])
        .await
        .ok();
    a.run(&["publish", "blog", "posts"]).await.ok();
    // The follow that is not asked to wait shows how often the others would have been tried.
    wait::until("a fifth try", async || posts("/other") >= 5).await;
    assert_eq!((posts("/follow"), posts("/service")), (1, 1));
    let follows = a.get("/v1/follows?state=retrying").await.to_string();
    assert_eq!(follows.matches("HTTP status 429").count(), 2, "{follows}");
}

#[tokio::test]
async fn with_output_json_stray_output_is_a_final_failure() {
    let mut a = scripted("output = 'json'\ndurable = true");
    a.start().await;
    for script in [
        "echo 7; echo '{}'",
        "echo '{}'; echo done",
        "echo '[1]'",
        "",
    ] {
        a.write("script", script);
        a.run(&PLACE).await.fails(&["invalid-answer"]);
    }
    assert!(a.log().contains("print all else to standard error"));
    a.write("script", "echo 7 >&2; printf ' {\"n\":1}\\r\\n'");
    assert_eq!(a.run(&PLACE).await.ok(), r#"{"n":1}"#);
    a.write("script", "echo 7; exit 77");
    a.run(&PLACE).await.fails(&["forbidden"]);

    a.write("script", "echo ran | tee -a runs");
    let sent = a
        .run(&["send", "a.example", "orders", "desk", "place"])
        .await;
    let answer = ["outbox", "answer", sent.ok(), "--timeout", "90s"];
    a.run(&answer).await.fails(&["invalid-answer"]);
    assert_eq!(a.read("runs"), "ran\n");
}

#[tokio::test]
async fn output_json_holds_for_a_server_too() {
    let program = Program::start().await;
    let mut a = host(&entry("desk", &program.url, "output = 'json'"));
    a.start().await;
    let payload = json!({"body": "OK"}).to_string();
    let called = a.run(&super::with(&PLACE, &[&payload])).await;
    called.fails(&["invalid-answer"]);
    assert_eq!(a.run(&PLACE).await.ok(), "{}");
}

#[tokio::test]
async fn a_run_logs_16_kib_of_standard_error_however_that_must_be_escaped() {
    for format in ["text", "json"] {
        let mut a = scripted(&format!("[log]\nformat = '{format}'"));
        a.start().await;
        a.write("script", "cat noise >&2");
        for noise in [&b"\x01"[..], b"\"", b"\xff", b"\xcc\x81", b"x"] {
            a.write("noise", noise.repeat(20_000));
            let before = a.log().len();
            a.run(&PLACE).await.ok();
            let logged = a.log().len() - before;
            assert!((4 << 10..17 << 10).contains(&logged), "{noise:?}: {logged}");
        }
    }
}

#[tokio::test]
#[ignore = "needs util-linux"]
async fn the_manuals_way_to_start_a_job_that_lives_on_always_works() {
    let manual = include_str!("../../../docs/programs.md");
    let recipe = manual.lines().find(|line| line.starts_with("setsid"));
    let mut a = scripted("");
    a.write("script", recipe.unwrap().replace("./job.sh", "sh job.sh"));
    // Each outlasts the time that a run's own children get.
    a.write("job.sh", "sleep 2; echo >> done");
    a.start().await;
    for _ in 0..30 {
        a.run(&PLACE).await.ok();
    }
    wait::until("all are done", async || a.read("done").len() == 30).await;
}

#[tokio::test]
#[ignore = "needs util-linux"]
async fn a_child_that_is_slow_to_leave_the_group_is_given_a_moment() {
    let mut a = scripted("");
    let job = "setsid sh -c 'sleep 2; echo > done'";
    a.write(
        "script",
        format!("(sleep 0.2; exec {job}) > /dev/null 2>&1 &"),
    );
    a.start().await;
    // On a very busy machine the moment may be too short.
    wait::until("one gets away", async || {
        a.run(&PLACE).await.ok();
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        a.path("done").exists()
    })
    .await;
}

#[tokio::test]
#[ignore = "needs root and util-linux"]
async fn a_command_gets_none_of_the_capabilities_that_the_daemon_was_given() {
    let mut a = scripted("");
    a.write("script", "grep -E '^Cap(Inh|Amb)' /proc/self/status > sets");
    let given = [
        "--inh-caps=+net_bind_service",
        "--ambient-caps=+net_bind_service",
    ];
    let serve = a.program("setpriv", &super::with(&given, &[PROGRAM, "serve"]));
    a.start_as(serve).await;
    a.run(&PLACE).await.ok();
    let none = "0000000000000000";
    assert_eq!(
        a.read("sets"),
        format!("CapInh:\t{none}\nCapAmb:\t{none}\n")
    );
}

#[test]
fn the_systemd_unit_forbids_nothing_that_a_jit_needs() {
    let unit = include_str!("../../../deploy/amorphos.service");
    let value = |key| unit.lines().find_map(|line| line.strip_prefix(key));
    assert_eq!(value("MemoryDenyWriteExecute="), None);
    assert!(value("SystemCallFilter=").unwrap().contains("@pkey"));
}

#[tokio::test]
async fn a_call_whose_caller_has_timed_out_by_its_turn_is_not_run() {
    let mut a = scripted("timeout = '90s'");
    a.write("script", "echo >>runs; until [ -e go ]; do sleep 0.1; done");
    a.write("runs", "");
    a.start().await;
    let call = |timeout| format!("/v1/call/a.example/orders/desk/place?timeout={timeout}");
    let (patient, hasty) = (call("90s"), call("100ms"));
    let runs = || std::fs::read(a.path("runs")).unwrap().len();
    let held = join_all((0..16).map(|_| a.http("POST", &patient, "{}")));
    let meanwhile = async {
        wait::until("every place is taken", async || runs() == 16).await;
        assert_ne!(a.http("POST", &hasty, "{}").await.0, 200);
        a.write("go", "");
    };
    tokio::join!(held, meanwhile);
    assert_eq!(a.http("POST", &patient, "{}").await.0, 200);
    assert_eq!(runs(), 17);
}
