//! `amorphos reload`, which does what SIGHUP does.

use std::cell::Cell;

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::forwarding::{Program, entry, place};
use super::{PING, pair, tokens};
use crate::feeds::daemon::FEED;
use crate::support::daemon::{Daemon, Port, Site};
use crate::support::postgres::Postgres;
use crate::support::wait;

const B: &str = "b.example";
const OPEN: &str = "allow = ['*']\ntimeout = '90s'";
const PLACE: &str = "/v1/call/b.example/orders/desk/place?timeout=90s";

async fn reload(b: &Daemon, extra: &str) -> String {
    b.configure(B, extra);
    b.run(&["reload"]).await.ok().to_owned()
}

/// The payloads that `program` has been given.
fn payloads(program: &Program) -> Vec<Value> {
    let payload =
        |(_, body): &(_, String)| serde_json::from_str::<Value>(body).unwrap()["payload"].take();
    program.seen.lock().iter().map(payload).collect()
}

#[tokio::test]
async fn a_service_is_added_checked_by_new_schemas_and_removed() {
    let (program, (a, b)) = (Program::start().await, pair("").await);
    let describe = async || a.run(&["describe", B, "--json"]).await.ok().to_owned();
    assert!(!describe().await.contains("orders"));
    let schemas = |field: &str| {
        let place = json!({"place": {"request": {"required": [field]}}});
        b.write("desk.json", place.to_string());
    };
    schemas("item");
    let desk = entry("desk", &program.url, "allow = '*'\nschemas = 'desk.json'");
    assert!(
        reload(&b, &desk)
            .await
            .contains("changed: [[service]] orders/desk (added)")
    );
    place(&a, "call", "desk", &json!({"item": 1})).await.ok();
    assert!(describe().await.contains("item"));
    assert!(
        b.get("/v1/host").await["info"]
            .to_string()
            .contains("orders")
    );

    let respelt = format!(
        "# A comment\n{}",
        desk.replace('\'', "\"").replace("\"*\"", "\"*\" # all")
    );
    assert_eq!(
        reload(&b, &respelt).await,
        "nothing has changed in the running host"
    );
    schemas("colour");
    let till = entry("till", &program.url, "");
    assert_eq!(
        reload(&b, &format!("{till}{desk}")).await,
        "changed: [[service]] orders/till (added)\nchanged: the schemas of orders/desk"
    );
    place(&a, "call", "desk", &json!({"item": 1}))
        .await
        .fails(&["invalid-payload", "colour"]);
    place(&a, "call", "till", &json!({}))
        .await
        .fails(&["forbidden"]);
    assert!(describe().await.contains("colour"));
    let counts = &b.get("/v1/stats").await["actions"];
    let desk_counts = counts
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["service"] == "desk");
    assert_eq!(desk_counts.unwrap()["requests"]["count"], 2);

    assert!(reload(&b, "").await.contains("orders/desk (removed)"));
    place(&a, "call", "desk", &json!({}))
        .await
        .fails(&["unknown-protocol"]);
    assert!(
        !b.get("/v1/host").await["info"]
            .to_string()
            .contains("orders")
    );
}

#[tokio::test]
async fn no_call_is_lost_or_repeated_while_a_service_moves_to_and_fro() {
    let programs = [Program::start().await, Program::start().await];
    let text = |n: usize| {
        entry(
            "desk",
            &programs[n % 2].url,
            &format!("{OPEN}\ndurable = {}", n % 3 == 1),
        )
    };
    let (a, b) = pair(&text(0)).await;
    let (made, is_done) = (Cell::new(0), Cell::new(false));
    let calling = async || {
        while !is_done.get() && made.get() < 100_000 {
            let payload = json!({"n": made.replace(made.get() + 1)}).to_string();
            let (status, body) = a.http("POST", PLACE, &payload).await;
            assert_eq!(status, 200, "{body}");
        }
    };
    tokio::join!(join_all((0..8).map(|_| calling())), async {
        for n in 1..=10 {
            assert_eq!(
                reload(&b, &text(n)).await,
                "changed: [[service]] orders/desk"
            );
            let count = || programs[n % 2].seen.lock().len();
            let before = count();
            wait::until("the other program is asked", async || count() > before + 8).await;
        }
        is_done.set(true);
    });
    let seen = programs.iter().flat_map(payloads);
    let mut seen = Vec::from_iter(seen.map(|payload| payload["n"].as_u64().unwrap()));
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter(0..made.get()));
}

#[tokio::test]
async fn a_request_under_way_is_answered_though_its_service_has_moved_and_gone() {
    let (old, new) = (Program::start().await, Program::start().await);
    old.gate.send_replace(false);
    let (a, b) = pair(&entry("desk", &old.url, OPEN)).await;
    let (slow, _) = tokio::join!(a.http("POST", PLACE, r#"{"body": "{\"old\":1}"}"#), async {
        old.until_asked().await;
        reload(&b, &entry("desk", &new.url, OPEN)).await;
        assert_eq!(a.http("POST", PLACE, "{}").await.0, 200);
        reload(&b, "").await;
        old.gate.send_replace(true);
    });
    assert_eq!(slow, (200, r#"{"old":1}"#.into()));
    assert_eq!(payloads(&new), [json!({})]);
}

#[tokio::test]
async fn feeds_and_follows_come_and_go_and_those_that_stay_keep_their_place() {
    let (programs, (a, b)) = (
        [Program::start().await, Program::start().await],
        pair("").await,
    );
    let follow = |n: usize| {
        let url = &programs[n].url;
        format!(
            "[[follow]]\nhost = '{B}'\nprotocol = 'blog'\nfeed = 'posts'\nfrom = 'start'\nurl = '{url}'\n"
        )
    };
    let publish = async |n: u64| {
        b.run(&["publish", "blog", "posts", &json!({"n": n}).to_string()])
            .await
    };
    let until_past = async |n: u64| {
        let is_past = async || b.get("/v1/follows").await["follows"][0]["number"] == n;
        wait::until("the event is handled", is_past).await;
    };
    publish(1).await.fails(&["no feed"]);
    assert_eq!(
        reload(&b, &(follow(0) + FEED)).await,
        "changed: [[feed]] blog/posts (added)\nchanged: [[follow]] b.example/blog/posts (added)"
    );
    publish(1).await.ok();
    until_past(1).await;
    let other = FEED.replace("posts", "news");
    reload(&b, &(follow(1) + &other + FEED)).await;
    publish(2).await.ok();
    until_past(2).await;
    assert_eq!(
        programs.each_ref().map(payloads),
        [[json!({"n": 1})], [json!({"n": 2})]]
    );

    reload(&b, &other).await;
    assert_eq!(b.get("/v1/follows").await["follows"], json!([]));
    assert_eq!(b.get("/v1/feeds").await["feeds"], json!(["blog/news"]));
    publish(3).await.fails(&["no feed"]);
    let oldest = [
        "follow", B, "blog", "posts", "--from", "start", "--count", "1",
    ];
    a.run(&oldest).await.fails(&["unknown-feed"]);
    reload(&b, FEED).await;
    assert_eq!(a.run(&oldest).await.lines()[0]["number"], 1);
    reload(&b, &format!("{FEED}keep = 1")).await;
    wait::until("the older event is removed", async || {
        a.run(&oldest).await.lines()[0]["number"] == 2
    })
    .await;
}

#[tokio::test]
async fn rate_limits_and_the_log_level_apply_and_other_keys_wait_for_a_restart() {
    let (a, mut b) = pair("[log]\nlevel = 'error'").await;
    let ping = async || {
        a.http(
            "POST",
            "/v1/call/b.example/status/monitor/ping?timeout=90s",
            "{}",
        )
        .await
        .1
    };
    let refusals = async || {
        let answers = join_all((0..20).map(|_| ping())).await;
        answers
            .iter()
            .filter(|it| it.contains("requests-per-second"))
            .count()
    };
    let (port, limits) = (Port::reserve(), "[example]\n[limits]\npeers = 99\n");
    let waiting = "needs a restart: [example] (added)\nneeds a restart: limits.peers";
    assert_eq!(refusals().await, 0);
    assert!(!b.log().contains("INFO"));
    assert_eq!(
        reload(&b, &format!("{limits}requests-per-second = 1")).await,
        format!("changed: limits.requests-per-second\nchanged: log.level\n{waiting}")
    );
    wait::until("calls are refused", async || refusals().await > 0).await;
    wait::until("the log says more", async || {
        b.log().contains("INFO reloaded")
    })
    .await;
    assert_eq!(
        reload(&b, limits).await,
        format!("changed: limits.requests-per-second\n{waiting}")
    );
    assert_eq!(refusals().await, 0);

    let (old, new) = (b.admin_address().to_string(), port.address().to_string());
    b.write("amorphos.toml", b.read("amorphos.toml").replace(&old, &new));
    assert!(
        b.run(&["reload"])
            .await
            .ok()
            .contains("needs a restart: admin.listen")
    );
    b.stop().await;
    b.run(&["reload"]).await.fails(&["not running"]);
}

#[tokio::test]
async fn a_mistake_anywhere_changes_nothing() {
    let (old, new) = (Program::start().await, Program::start().await);
    let before = entry("desk", &old.url, OPEN) + "[example]";
    let (a, b) = pair(&before).await;
    let good = format!(
        "deny = 'a.example'\n{FEED}{}",
        entry("desk", &new.url, OPEN)
    );
    for (mistake, words) in [
        ("colour = 1".into(), "unknown key"),
        ("schemas = 'absent.json'".into(), "absent.json"),
        (FEED.replace("posts", &"x".repeat(200)), "name-bytes"),
        ("[yamtp]\ntls = false".into(), "plain text"),
        // A start would take this, but the running host still has its `[example]`.
        (
            entry("desk", &new.url, "").replace("orders", "example"),
            "twice",
        ),
    ] {
        b.configure(B, &format!("{good}{mistake}"));
        b.run(&["reload"]).await.fails(&[words]);
        assert_eq!(b.http("POST", "/v1/reload", "").await.0, 400);
        place(&a, "call", "desk", &json!({})).await.ok();
        assert_eq!(b.get("/v1/feeds").await["feeds"], json!([]));
    }
    assert_eq!(payloads(&new).len(), 0);
    assert_eq!(
        reload(&b, &before).await,
        "nothing has changed in the running host"
    );
    a.run(&PING).await.ok();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn while_the_database_is_down_tokens_work_and_only_follows_wait() {
    let (mut postgres, program) = (Postgres::new(), Program::start().await);
    let base = format!("{FEED}[store]\nurl = '{}'\n", postgres.url());
    let mut b = Site::new([B]).daemon(B, &base);
    let token = tokens::add(&b, "shop --protocol orders").await;
    b.start().await;
    let call = async || tokens::ask(&b, &token, &format!("POST {PLACE}"), "{}").await;
    assert_eq!(call().await.1["error-code"], "unknown-protocol");
    postgres.stop();
    let url = &program.url;
    let follow =
        format!("[[follow]]\nhost = '{B}'\nprotocol = 'blog'\nfeed = 'posts'\nurl = '{url}'\n");
    let more = base + &follow + &entry("desk", url, OPEN);
    let said = reload(&b, &more).await;
    let expected = "changed: [[service]] orders/desk (added)\nneeds a restart: [[follow]]";
    assert!(said.starts_with(expected), "{said}");
    assert_eq!(call().await.0, 200);
    postgres.start();
    wait::until("the follow is stored", async || {
        reload(&b, &more).await == "changed: [[follow]] b.example/blog/posts"
    })
    .await;
    assert_eq!(b.get("/v1/follows").await["follows"][0]["feed"], "posts");
}
