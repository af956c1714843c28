//! What the commands tell an operator about things that are stuck, and their guards.

use amorphos::store::sql;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};

use super::{EXAMPLE, POST, pair, texts, until_delivered, with};
use crate::feeds::daemon::FEED;
use crate::support::daemon::{Daemon, Port, Site};
use crate::support::federation::{Federation, Over, name};
use crate::support::wait;

async fn dead_letter(a: &Daemon) -> String {
    let sent = a.run(&with(&POST, &[r#"{"text": 1}"#])).await;
    let answer = a
        .run(&["outbox", "answer", sent.ok(), "--timeout", "90s"])
        .await;
    answer.fails(&["is dead"]);
    sent.ok().into()
}

#[tokio::test]
async fn trace_takes_a_key_and_names_the_message_in_front() {
    let (a, _b) = pair("").await;
    let send = [
        "send",
        "down.example",
        "shop",
        "desk",
        "order",
        "--order-key",
        "ada",
    ];
    let first = a.run(&send).await;
    let second = a.run(&with(&send, &["--idempotency-key", "order 7"])).await;
    let traces = a.run(&["trace", "order 7", "--json"]).await.lines();
    assert_eq!(
        (&traces[0]["id"], &traces[0]["behind"]),
        (&json!(second.ok()), &json!(first.ok()))
    );
    let behind = format!("behind    {}", first.ok());
    assert!(a.run(&["trace", second.ok()]).await.ok().contains(&behind));
    assert!(!a.run(&["trace", first.ok()]).await.ok().contains("behind"));
}

#[tokio::test]
async fn an_idempotency_key_may_have_512_bytes() {
    let (a, b) = pair(EXAMPLE).await;
    let (long, other) = ("é".repeat(256), "é".repeat(255) + "zz");
    let send = async |key: &str| {
        a.run(&with(
            &POST,
            &[r#"{"text": "x"}"#, "--idempotency-key", key],
        ))
        .await
    };
    let first = send(&long).await;
    assert_eq!(send(&long).await.ok(), first.ok());
    assert_ne!(send(&other).await.ok(), first.ok());
    assert_eq!(send(&format!("{long}z")).await.code, Some(2));
    assert!(a.run(&["trace", &long]).await.ok().contains(first.ok()));
    until_delivered(&a).await;
    assert_eq!(texts(&b).await, ["x", "x"]);
}

#[tokio::test]
async fn a_change_to_the_outbox_is_refused_unless_its_guard_holds() {
    let (a, _b) = pair(EXAMPLE).await;
    let (old, _) = (dead_letter(&a).await, dead_letter(&a).await);
    for change in [
        &["outbox", "drop"][..],
        &["outbox", "retry"],
        &["outbox", "retry", "--as-new"],
    ] {
        let miscounted = a.run(&with(change, &["--all", "--count", "1"])).await;
        miscounted.fails(&["changed", "now 2, not 1"]);
    }
    let pending = a
        .run(&["send", "down.example", "shop", "desk", "order"])
        .await;
    let guarded = a
        .run(&["outbox", "drop", pending.ok(), "--state", "dead"])
        .await;
    guarded.fails(&["not in the outbox in that state"]);

    let renew = [
        "outbox",
        "retry",
        "--as-new",
        "--host",
        "b.example",
        "--count",
        "2",
    ];
    let renewed = a.run(&renew).await;
    let new: Vec<_> = renewed.ok().lines().collect();
    assert_eq!(new.len(), 2);
    for id in &new {
        a.run(&["outbox", "answer", id, "--timeout", "90s"])
            .await
            .fails(&["is dead"]);
    }
    let newest = a.run(&["outbox", "retry", "--as-new", new[0]]).await;
    let traces = a.run(&["trace", &old, "--json"]).await.lines();
    assert_eq!(
        (&traces[0]["id"], &traces[0]["replaces"]),
        (&json!(newest.ok()), &json!(old))
    );
    a.run(&["outbox", "status", &old])
        .await
        .fails(&["retried as new", newest.ok()]);
    let dropped = a
        .run(&["outbox", "drop", "--all", "--state", "any", "--count", "3"])
        .await;
    assert_eq!(dropped.ok(), "dropped 3 messages");
}

#[tokio::test]
async fn a_letter_that_expired_keeps_its_id_when_all_are_retried_as_new() {
    let (mut a, _b) = pair(EXAMPLE).await;
    let (expired, refused) = (dead_letter(&a).await, dead_letter(&a).await);
    a.stop().await;
    let store = amorphos::store::Store::sqlite(a.path("data"))
        .await
        .unwrap();
    let expire =
        sql("UPDATE amorphos_outbox SET last_error = 'not answered in time' WHERE id = $1");
    store.execute(expire.bind(&expired)).await.unwrap();
    store.close().await;
    a.start().await;
    let renewed = a.run(&["outbox", "retry", "--as-new", "--all"]).await;
    let ids: Vec<_> = renewed.ok().lines().collect();
    assert!(
        ids.len() == 2 && ids[0] == expired && ids[1] != refused,
        "{ids:?}"
    );
}

#[tokio::test]
async fn a_skip_is_refused_unless_the_follow_is_stuck_at_its_event() {
    let closed = Port::reserve();
    let follow = format!(
        "{FEED}[[follow]]\nhost = 'a.example'\nprotocol = 'blog'\nfeed = 'posts'\nfrom = 'start'\nurl = 'http://{}/'",
        closed.address()
    );
    let a = Site::new(["a.example"]).start("a.example", &follow).await;
    a.feed(&["publish", "blog", "posts", "-"], "{}\n{}")
        .await
        .ok();
    let is_stuck_at =
        async |event: u64| a.get("/v1/follows").await["follows"][0]["stuck-at"] == event;
    wait::until("event 1 fails", async || is_stuck_at(1).await).await;
    let skip = ["follows", "skip", "1", "--event", "1"];
    a.run(&skip).await.ok();
    wait::until("event 2 fails", async || is_stuck_at(2).await).await;
    a.run(&skip)
        .await
        .fails(&["changed", "event 1 is no longer"]);
    assert!(is_stuck_at(2).await);
}

#[tokio::test]
async fn sends_to_a_blocked_host_are_warned_of_in_the_log_and_the_list() {
    let (a, _b) = pair(EXAMPLE).await;
    a.run(&["block", "b.example"]).await.ok();
    a.run(&with(&POST, &[r#"{"text": "x"}"#])).await.ok();
    let listed = a.run(&["attention", "--json"]).await;
    listed.fails(&["1 thing needs attention"]);
    let item = listed.lines().remove(0);
    assert_eq!(
        (&item["kind"], &item["subject"]),
        (&json!("peer"), &json!("b.example"))
    );
    assert!(item["problem"].to_string().contains("blocked"), "{item}");
    wait::until("the log warns", async || {
        a.log().contains("sends wait for a blocked host")
    })
    .await;
    a.run(&["unblock", "b.example"]).await.ok();
    until_delivered(&a).await;
    assert_eq!(a.run(&["attention"]).await.ok(), "Nothing needs attention.");
}

#[tokio::test]
async fn follow_says_once_why_it_is_retrying() {
    let (a, mut b) = pair(FEED).await;
    b.run(&["publish", "blog", "posts"]).await.ok();
    let follow = [
        "follow",
        "b.example",
        "blog",
        "posts",
        "--from",
        "start",
        "--count",
        "2",
    ];
    let mut follow = a.command(&follow).spawn().unwrap();
    let mut events = BufReader::new(follow.stdout.take().unwrap()).lines();
    let mut warnings = BufReader::new(follow.stderr.take().unwrap());
    assert!(
        events
            .next_line()
            .await
            .unwrap()
            .unwrap()
            .contains(r#""number":1"#)
    );

    b.kill().await;
    let (mut warning, patience) = (String::new(), std::time::Duration::from_secs(90));
    tokio::time::timeout(patience, warnings.read_line(&mut warning))
        .await
        .unwrap()
        .unwrap();
    assert!(warning.contains("will keep trying"), "{warning}");
    b.start().await;
    b.run(&["publish", "blog", "posts"]).await.ok();
    assert!(
        events
            .next_line()
            .await
            .unwrap()
            .unwrap()
            .contains(r#""number":2"#)
    );
    warnings.read_to_string(&mut warning).await.unwrap();
    assert_eq!(warning.lines().count(), 1, "{warning}");
    assert!(follow.wait().await.unwrap().success());
}

/// A row that cannot be read shows whether the list is read.
#[tokio::test]
async fn one_more_block_does_not_read_the_others() {
    let hosts = Federation::new(Over::Memory);
    let a = hosts.start("a.example", []).await;
    let (blocks, store) = (a.blocks(), a.store().await.unwrap());
    let block = async |pattern: &str| {
        blocks
            .add([(pattern.parse().unwrap(), None)])
            .await
            .unwrap()
    };
    let blocked = || ["b.example", "c.example", "d.example"].map(|host| blocks.covers(&name(host)));
    block("b.example").await;
    store
        .execute(sql(
            "INSERT INTO amorphos_blocks VALUES ('no pattern', NULL, 0)",
        ))
        .await
        .unwrap();
    block("c.example").await;
    blocks.remove(["b.example".parse().unwrap()]).await.unwrap();
    assert_eq!(blocked(), [false, true, false]);

    // A change that was missed, as by a replica, is made up for at the next.
    for change in [
        "UPDATE amorphos_blocks SET pattern = 'd.example' WHERE pattern = 'no pattern'",
        "UPDATE amorphos_blocks_version SET version = '0123456789abcdef'",
    ] {
        store.execute(sql(change)).await.unwrap();
    }
    block("b.example").await;
    assert_eq!(blocked(), [true; 3]);
}
