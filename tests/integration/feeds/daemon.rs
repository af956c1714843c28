//! `[[feed]]`, `[[follow]]`, their commands and their admin routes, on real daemons.

use std::sync::Arc;

use axum::Json;
use axum::http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::daemon::{Daemon, Site};
use crate::support::wait::{found, until};

pub(super) const A: &str = "a.example";
pub(super) const B: &str = "b.example";
pub(crate) const FEED: &str = "[[feed]]\nprotocol = 'blog'\nname = 'posts'\nallow = ['*']\n";

/// A program that takes events. It answers with the `status` in a payload, until it is `mended`.
#[derive(Clone, Default)]
pub(super) struct Program {
    pub(super) url: String,
    pub(super) taken: Arc<Mutex<Vec<Value>>>,
    mended: Arc<Mutex<bool>>,
}

impl Program {
    pub(super) async fn start() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let program = Self {
            url: format!("http://{}/", listener.local_addr().unwrap()),
            ..Self::default()
        };
        let Self { taken, mended, .. } = program.clone();
        let take = async move |headers: HeaderMap, Json(mut event): Json<Value>| {
            if let Some(status) = event["payload"]["status"]
                .as_u64()
                .filter(|_| !*mended.lock())
            {
                return StatusCode::from_u16(status as u16).unwrap();
            }
            if let Some(token) = headers.get("authorization") {
                event["authorization"] = token.to_str().unwrap().into();
            }
            taken.lock().push(event);
            StatusCode::NO_CONTENT
        };
        let routes = axum::Router::new().route("/", axum::routing::post(take));
        tokio::spawn(async { axum::serve(listener, routes).await });
        program
    }

    pub(super) fn follow(&self, extra: &str) -> String {
        let url = &self.url;
        format!(
            "[[follow]]\nhost = '{B}'\nprotocol = 'blog'\nfeed = 'posts'\nurl = '{url}'\n{extra}\n"
        )
    }

    async fn numbers(&self, count: usize) -> Vec<u64> {
        until("the events are posted", async || {
            self.taken.lock().len() >= count
        })
        .await;
        let taken = self.taken.lock();
        taken
            .iter()
            .map(|event| event["number"].as_u64().unwrap())
            .collect()
    }
}

async fn publish(at: &Daemon, lines: &str) -> String {
    at.feed(&["publish", "blog", "posts", "-"], lines)
        .await
        .ok()
        .to_owned()
}

async fn follow_with(at: &Daemon, state: &str, words: &str) -> Value {
    found(&format!("a follow is {state} with {words}"), async || {
        let follow = at.get(&format!("/v1/follows?state={state}")).await["follows"]
            .get(0)?
            .clone();
        Some(follow).filter(|follow| {
            follow["problem"]
                .as_str()
                .is_some_and(|text| text.contains(words))
        })
    })
    .await
}

#[tokio::test]
async fn publish_prints_numbers_and_follow_prints_events() {
    let site = Site::new([A, B]);
    let service = "[[service]]\nprotocol = 'blog'\nversion = '2.0.0'\nservice = 'desk'\n\
        actions = ['post']\nurl = 'http://127.0.0.1:9/'\n";
    let (mut a, b) = (
        site.start(A, "").await,
        site.start(B, &format!("{FEED}{service}")).await,
    );
    let exact = r#"{"n":123456789012345678901234567890}"#;
    assert_eq!(b.run(&["publish", "blog", "posts", exact]).await.ok(), "1");
    assert_eq!(publish(&b, "{\"n\":2}\r\n\n{\"n\":3}").await, "2\n3");
    assert_eq!(
        b.run(&["publish", "blog", "posts", "--topic", "é &=#"])
            .await
            .ok(),
        "1"
    );
    let partly = b
        .feed(&["publish", "blog", "posts", "-"], "{}\nnonsense\n{}\n")
        .await;
    partly.fails(&["line 2", "Line 1 was stored"]);
    assert_eq!(partly.stdout, "4\n");
    b.run(&["publish", "blog", "other"])
        .await
        .fails(&["no feed", "blog/posts"]);
    b.run(&["erase", "blog", "posts", "2"]).await.ok();
    b.run(&["erase", "blog", "posts", "9"])
        .await
        .fails(&["no payload"]);

    let follow = |more: &[&'static str]| [&["follow", B, "blog", "posts"], more].concat();
    let output = a.run(&follow(&["--from", "start", "--count", "3"])).await;
    assert!(output.ok().contains(exact));
    let events = output.lines();
    assert_eq!(
        Vec::from_iter(events.iter().map(|event| event["number"].clone())),
        [1, 2, 3]
    );
    assert_eq!(
        (&events[1]["erased"], events[1].get("payload")),
        (&json!(true), None)
    );
    assert_eq!(events[2]["payload"], json!({"n": 3}));
    let output = a
        .run(&follow(&[
            "--topic", "é &=#", "--from", "start", "--count", "1",
        ]))
        .await;
    assert_eq!(output.lines()[0]["topic"], "é &=#");
    a.run(&["follow", B, "blog", "other"])
        .await
        .fails(&["unknown-feed"]);
    b.run(&["follow", A, "blog", "posts"])
        .await
        .fails(&["unknown-protocol", "declares no feed"]);

    let watches = async |count: u64| {
        until("the watches settle", async || {
            b.get("/v1/feeds").await["watches"] == count
        })
        .await;
    };
    watches(0).await;
    let mut live = a.command(&follow(&[])).spawn().unwrap();
    let mut lines = BufReader::new(live.stdout.take().unwrap()).lines();
    watches(1).await;
    publish(&b, "{}").await;
    assert!(
        lines
            .next_line()
            .await
            .unwrap()
            .unwrap()
            .contains(r#""number":5"#)
    );
    a.stop().await;
    let ended = live.wait_with_output().await.unwrap();
    assert!(
        !ended.status.success() && String::from_utf8_lossy(&ended.stderr).contains("after event 5")
    );
}

#[tokio::test]
async fn a_feed_is_closed_until_its_list_is_reloaded() {
    let site = Site::new([A, B]);
    let (a, b) = (
        site.start(A, "").await,
        site.start(B, &FEED.replace("allow = ['*']", "keep = 1"))
            .await,
    );
    publish(&b, "{}\n{}").await;
    let follow = [
        "follow", B, "blog", "posts", "--from", "start", "--count", "1",
    ];
    a.run(&follow).await.fails(&["forbidden"]);
    assert_eq!(
        b.run(&follow).await.lines()[0]["expired"],
        json!({"first": 2})
    );
    b.configure(B, FEED);
    b.signal("HUP");
    until("it may read", async || a.run(&follow).await.code == Some(0)).await;
}

#[tokio::test]
async fn a_program_gets_each_event_and_its_operator_sees_and_mends_what_stops() {
    let (site, program) = (Site::new([A, B]), Program::start().await);
    let b = site.start(B, FEED).await;
    publish(&b, "{\"before\":true}").await;
    let mut a = site.start(A, &program.follow("token = 'secret'")).await;
    publish(&b, "{\"n\":2}\n{\"status\":422}\n{\"status\":503}\n{}").await;
    let stopped = follow_with(&a, "stopped", "422").await;
    assert_eq!(
        (&stopped["number"], &stopped["lag"]),
        (&json!(2), &json!(3))
    );
    let mut first = program.taken.lock()[0].clone();
    assert!(first["tag"].take().is_string());
    let expected = json!({
        "host": B, "protocol": "blog", "feed": "posts", "topic": "", "number": 2, "tag": null,
        "payload": {"n": 2}, "authorization": "Bearer secret",
    });
    assert_eq!(first, expected);
    let (_, metrics) = a.http("GET", "/metrics", "").await;
    for line in [
        "amorphos_follows{state=\"stopped\"} 1",
        "amorphos_follow_lag_events 3",
    ] {
        assert!(metrics.contains(line), "{metrics}");
    }
    let listed = a.run(&["follows", "list"]).await;
    assert!(listed.ok().contains("stopped") && !listed.ok().contains("secret"));

    let id = stopped["id"].to_string();
    a.run(&["follows", "skip", &id]).await.ok();
    follow_with(&a, "retrying", "event 4").await;
    *program.mended.lock() = true;
    a.run(&["follows", "retry", &id]).await.ok();
    assert_eq!(program.numbers(3).await, [2, 4, 5]);
    a.run(&["follows", "remove", &id])
        .await
        .fails(&["[[follow]]"]);
    a.run(&["follows", "retry", "999"]).await.fails(&["999"]);

    // Another address keeps the place, and a follow that leaves the file ends.
    let moved = Program::start().await;
    a.stop().await;
    publish(&b, "{}").await;
    a.configure(A, &moved.follow(""));
    a.start().await;
    assert_eq!(moved.numbers(1).await, [6]);
    a.stop().await;
    a.configure(A, "");
    a.start().await;
    assert_eq!(a.get("/v1/follows").await["follows"], json!([]));
}

#[tokio::test]
async fn a_follow_from_the_admin_api_outlasts_a_restart_and_hears_of_a_restore() {
    let (site, program) = (Site::new([A, B]), Program::start().await);
    let (mut a, mut b) = (site.start(A, "").await, site.start(B, FEED).await);
    let batch = json!({"protocol": "blog", "feed": "posts", "payloads": [{}, {}]}).to_string();
    assert_eq!(
        b.http("POST", "/v1/publish", &batch).await,
        (200, r#"{"numbers":[1,2]}"#.into())
    );
    b.run(&["backup", "backup.db"]).await.ok();
    publish(&b, "{}").await;
    let mut follow =
        json!({"host": B, "protocol": "blog", "feed": "posts", "from": "start", "url": "ftp://x"});
    assert_eq!(
        a.http("POST", "/v1/follows", &follow.to_string()).await.0,
        400
    );
    follow["url"] = program.url.as_str().into();
    let (_, added) = a.http("POST", "/v1/follows", &follow.to_string()).await;
    program.numbers(3).await;

    a.stop().await;
    b.stop().await;
    b.run(&["restore", "backup.db"]).await.ok();
    b.start().await;
    assert_eq!(publish(&b, "{\"anew\":true}").await, "3");
    a.start().await;
    assert_eq!(program.numbers(4).await, [1, 2, 3, 3]);
    assert_eq!(program.taken.lock()[3]["diverged"], json!({"from": 3}));
    until("it is logged", async || a.log().contains("diverged")).await;

    let path = format!(
        "/v1/follows/{}",
        serde_json::from_str::<Value>(&added).unwrap()["id"]
    );
    assert_eq!(a.http("DELETE", &path, "").await.0, 200);
    assert_eq!(a.http("DELETE", &path, "").await.0, 404);
}

#[tokio::test]
async fn mistakes_in_the_file_are_named() {
    let (site, program) = (Site::new([A]), Program::start().await);
    for (extra, words) in [
        (FEED.repeat(2), ["feed.2.name", "twice"]),
        (
            FEED.replace("blog", "status"),
            ["feed.1.protocol", "choose another"],
        ),
        (format!("{FEED}keep = 0"), ["feed.1.keep", "30d"]),
        (format!("{FEED}keep = 'soon'"), ["feed.1.keep", "30d"]),
        (
            program.follow("from = 'strat'"),
            ["follow.1.from", "did you mean"],
        ),
        (program.follow("").repeat(2), ["follow.2", "`name`"]),
        (
            program.follow(&format!("topic = '{}'", "t".repeat(257))),
            ["follow.1.topic", "256"],
        ),
    ] {
        site.daemon(A, &extra).run(&["serve"]).await.fails(&words);
    }
}

#[tokio::test]
async fn a_file_that_is_published_again_under_its_key_adds_only_its_new_lines() {
    let site = Site::new([B]);
    let b = site.start(B, FEED).await;
    let keyed = ["publish", "blog", "posts", "-", "--idempotency-key", "file"];
    assert_eq!(b.feed(&keyed, "{}\n{}\n").await.ok(), "1\n2");
    assert_eq!(publish(&b, "{}").await, "3");
    assert_eq!(b.feed(&keyed, "{}\n\n{}\n{}\n").await.ok(), "1\n2\n4");
    let changed = b.feed(&keyed, "{}\n{\"n\":2}\n{}\n{}\n").await;
    changed.fails(&["line 2", "was used for another event"]);

    let batch = json!({"protocol": "blog", "feed": "posts", "payloads": [{}, {}]});
    for _ in 0..2 {
        let url = format!("http://{}/v1/publish", b.admin_address());
        let request = hyper::Request::post(url)
            .header("authorization", format!("Bearer {}", b.token()))
            .header("idempotency-key", "batch")
            .body(batch.to_string());
        let client = Client::builder(TokioExecutor::new()).build_http();
        let response = client.request(request.unwrap()).await.unwrap();
        let body = response.collect().await.unwrap().to_bytes();
        let answer: Value = serde_json::from_slice(&body).unwrap();
        assert_eq!(answer, json!({"numbers": [5, 6]}));
    }
    let keyless = r#"{"protocol": "blog", "feed": "posts", "offset": 0}"#;
    assert_eq!(b.http("POST", "/v1/publish", keyless).await.0, 400);
    assert_eq!(publish(&b, "{}").await, "7");
}

#[tokio::test]
async fn follow_goes_on_after_a_cursor_and_refuses_one_that_does_not_fit() {
    let site = Site::new([B]);
    let b = site.start(B, FEED).await;
    publish(&b, "{}\n{}\n{}").await;
    let follow = async |feed: &str, more: &[&str]| {
        b.run(&[&["follow", B, "blog", feed, "--count", "1"], more].concat())
            .await
    };
    let first = follow("posts", &["--from", "start"])
        .await
        .lines()
        .remove(0);
    let cursor = first["cursor"].as_str().unwrap();
    let second = follow("posts", &["--after", cursor])
        .await
        .lines()
        .remove(0);
    assert_eq!(second["number"], 2);
    let path = format!(
        "/v1/follow?host={B}&protocol=blog&feed=posts&count=1&after={}",
        second["cursor"].as_str().unwrap()
    );
    assert_eq!(b.get(&path).await["number"], 3);
    assert_eq!(
        b.http("GET", &format!("{path}&from=start"), "").await.0,
        400
    );

    let other = ["another feed or topic"];
    follow("other", &["--after", cursor]).await.fails(&other);
    follow("posts", &["--after", cursor, "--topic", "t"])
        .await
        .fails(&other);
    follow("posts", &["--after", &cursor[1..]])
        .await
        .fails(&["cursor is damaged"]);
}
