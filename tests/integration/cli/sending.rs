//! The options of a send, and mending one that failed.

use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::forwarding::{Program, entry, place};
use super::{EXAMPLE, POST, pair, posts, texts, until_delivered, with};
use crate::support::daemon::{Daemon, Site};

/// Posts `texts` through the admin API, with these lines among the headers.
async fn send_with(a: &Daemon, headers: &str, texts: &[&str]) -> (u16, Value) {
    let payloads: Vec<_> = texts.iter().map(|text| json!({"text": text})).collect();
    let body = json!({
        "host": POST[1], "protocol": POST[2], "service": POST[3], "action": POST[4], "payloads": payloads,
    });
    let (body, token) = (body.to_string(), a.token());
    let request = format!(
        "POST /v1/send HTTP/1.0\r\nauthorization: Bearer {token}\r\n{headers}\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    let mut socket = TcpStream::connect(a.admin_address()).await.unwrap();
    socket.write_all(request.as_bytes()).await.unwrap();
    let mut reply = String::new();
    socket.read_to_string(&mut reply).await.unwrap();
    let body = serde_json::from_str(reply.split_once("\r\n\r\n").unwrap().1);
    (reply[9..12].parse().unwrap(), body.unwrap())
}

#[tokio::test]
async fn a_repeat_under_an_idempotency_key_gives_the_same_ids_also_after_a_kill() {
    const HEADER: &str = "Idempotency-Key: clé 1";
    let (mut a, b) = pair(EXAMPLE).await;
    let keyed = |json| with(&POST, &[json, "--idempotency-key", "clé 2"]);
    let batch = send_with(&a, HEADER, &["one", "two"]).await;
    assert_eq!(batch.0, 200);
    let single = a.run(&keyed(r#"{"text":"three"}"#)).await;
    until_delivered(&a).await;
    a.kill().await;
    a.start().await;

    assert_eq!(send_with(&a, HEADER, &["one", "two"]).await, batch);
    assert_eq!(a.run(&keyed(r#"{"text":"three"}"#)).await.ok(), single.ok());
    for other in [&["one", "2"][..], &["one"], &["one", "two", "more"]] {
        let (status, problem) = send_with(&a, HEADER, other).await;
        assert_eq!(
            (status, &problem["kind"]),
            (422, &json!("idempotency-conflict")),
            "{other:?}"
        );
    }
    a.run(&keyed(r#"{"text":"3"}"#))
        .await
        .fails(&["idempotency-conflict", "was not stored"]);
    let long = format!("Idempotency-Key: {}", "k".repeat(513));
    for bad in [
        "Idempotency-Key:",
        &long,
        "Idempotency-Key: a\r\nIdempotency-Key: b",
    ] {
        assert_eq!(send_with(&a, bad, &["bad"]).await.0, 400, "{bad}");
    }
    let unset = a.run(&with(&POST, &["--idempotency-key", ""])).await;
    assert_eq!(unset.code, Some(2));
    until_delivered(&a).await;
    let mut stored = texts(&b).await;
    stored.sort();
    assert_eq!(stored, ["one", "three", "two"]);
}

#[tokio::test]
async fn a_longer_file_under_the_same_key_sends_only_its_new_lines() {
    let a = Site::new(["a.example", "b.example"])
        .start("a.example", "")
        .await;
    let send = with(&POST, &["-", "--idempotency-key", "file"]);
    // Equal lines are different messages.
    let mut lines: Vec<_> = (0..600).map(|n| (n / 2).to_string()).collect();
    let first = a.feed(&send, posts(&lines[..300])).await;
    let second = a.feed(&send, format!("\n{}", posts(&lines))).await;
    assert!(second.ok().starts_with(first.ok()) && second.ok().lines().count() == 600);

    lines[7] = "changed".into();
    lines.push("never".into());
    let changed = a.feed(&send, posts(&lines)).await;
    changed.fails(&["line 8: idempotency-conflict", "Lines 1 to 7 were stored"]);
    assert!(changed.stdout.lines().eq(first.ok().lines().take(7)));
    let listed = a.run(&["outbox", "list", "--json"]).await.lines();
    let ids = listed.iter().map(|message| message["id"].as_str().unwrap());
    assert!(ids.eq(second.ok().lines()));
}

#[tokio::test]
async fn a_delayed_send_waits_through_a_restart_while_others_pass_it() {
    let (mut a, b) = pair(EXAMPLE).await;
    let late = a
        .run(&with(&POST, &[r#"{"text":"late"}"#, "--after", "1h"]))
        .await;
    let soon = a
        .run(&with(&POST, &[r#"{"text":"soon"}"#, "--after", "1s"]))
        .await;
    a.stop().await;
    a.start().await;
    a.run(&["outbox", "answer", soon.ok(), "--timeout", "90s"])
        .await
        .ok();
    assert_eq!(texts(&b).await, ["soon"]);
    let shown = a
        .run(&["outbox", "show", late.ok(), "--json"])
        .await
        .lines()
        .remove(0);
    assert_eq!(shown["message"]["attempts"], 0);
    assert!(shown["delayed-until"].as_str() > shown["message"]["stored"].as_str());
}

#[tokio::test]
async fn the_senders_service_can_be_chosen() {
    let program = Program::start().await;
    let (a, _b) = pair(&entry("desk", &program.url, "allow = '*'")).await;
    for verb in ["call", "send"] {
        let from = |service| {
            [
                verb,
                "b.example",
                "orders",
                "desk",
                "place",
                "--from",
                service,
            ]
        };
        a.run(&from("presentation")).await.ok();
        until_delivered(&a).await;
        let message: Value = serde_json::from_str(&program.seen.lock().pop().unwrap().1).unwrap();
        assert_eq!(message["sender"]["service"], "presentation");
        a.run(&from("")).await.fails(&["invalid"]);
    }
}

#[tokio::test]
async fn a_dead_letter_is_shown_and_runs_again_only_under_a_new_id() {
    let program = Program::start().await;
    let (a, _b) = pair(&entry("desk", &program.url, "allow = '*'\ndurable = true")).await;
    let failure = json!({"error-code": "sold-out", "error-reason": "no\u{1b}[2J tea"});
    let payload = json!({"body": failure.to_string()});
    let sent = place(&a, "send", "desk", &payload).await;
    let dies = async |id| {
        a.run(&["outbox", "answer", id, "--timeout", "90s"])
            .await
            .fails(&["dead"])
    };
    dies(sent.ok()).await;
    a.run(&["outbox", "retry", sent.ok()]).await.ok();
    dies(sent.ok()).await;
    assert_eq!(program.seen.lock().len(), 1);

    let shown = a.run(&["outbox", "show", sent.ok()]).await;
    assert!(
        shown.ok().ends_with(&format!("payload\n{payload}")),
        "{shown:?}"
    );
    let mut lines = shown.ok().lines();
    assert!(
        lines.any(|line| line.starts_with("history") && line.contains("sold-out")),
        "{shown:?}"
    );
    assert!(shown.ok().contains("b.example/orders/desk/place") && !shown.ok().contains('\u{1b}'));

    let new = a.run(&["outbox", "retry", "--as-new", sent.ok()]).await;
    dies(new.ok()).await;
    assert_eq!(program.seen.lock().len(), 2);
    a.run(&["outbox", "show", sent.ok()])
        .await
        .fails(&["no message has the id"]);
    a.run(&["outbox", "retry", "--as-new", sent.ok()])
        .await
        .fails(&[]);
    assert_eq!(a.run(&["outbox", "retry", "--as-new"]).await.code, Some(2));

    let answered = place(&a, "send", "desk", &json!({})).await;
    a.run(&["outbox", "answer", answered.ok(), "--timeout", "90s"])
        .await
        .ok();
    a.run(&["outbox", "show", answered.ok()])
        .await
        .fails(&["has been answered"]);
}
