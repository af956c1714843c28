//! `call`, `send`, `outbox`, `peers` and `keys`.

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::{EXAMPLE, PING, POST, as_saved, pair, posts, texts, until_delivered, with};
use crate::support::wait;

#[tokio::test]
async fn payloads_arrive_as_they_were_written() {
    let (a, _b) = pair("").await;
    let json = r#"{"z": 123456789012345678901234567890, "a": 0.10000000000000000000001e400, "s": "é😀\u00e9"}"#;
    assert_eq!(a.run(&with(&PING, &[json])).await.ok(), json);
    for bytes in as_saved(&format!("{json}\n")) {
        assert_eq!(a.feed(&with(&PING, &["-"]), &bytes).await.ok(), json);
        let sent = a
            .feed(
                &["send", "b.example", "status", "monitor", "ping", "-"],
                &bytes,
            )
            .await;
        assert_eq!(
            a.run(&["outbox", "answer", sent.ok(), "--timeout", "90s"])
                .await
                .ok(),
            json
        );
    }
}

#[tokio::test]
async fn a_calls_error_gives_its_kind_and_whether_it_may_have_arrived() {
    const NOT: &str = "was not delivered";
    let (mut a, b) = pair("").await;
    let call = async |host, action| a.run(&["call", host, "status", "monitor", action]).await;
    call("nowhere.invalid", "ping")
        .await
        .fails(&["error: no-such-host", NOT]);
    call("down.example", "ping")
        .await
        .fails(&["error: unreachable", NOT]);
    call("b.example", "nope")
        .await
        .fails(&["error: unknown-action", "was delivered"]);
    a.run(&with(&PING, &["[1]"]))
        .await
        .fails(&["must be a JSON object"]);
    b.signal("STOP");
    a.run(&with(&PING, &["--timeout", "2s"]))
        .await
        .fails(&["error: timed-out", "may have been delivered"]);
    a.kill().await;
    a.run(&PING).await.fails(&["error: not-running", NOT]);
}

#[tokio::test]
async fn send_stops_at_a_bad_line_and_says_which_were_stored() {
    let (a, b) = pair(EXAMPLE).await;
    let long = format!(r#"{{"text": "{}"}}"#, "x".repeat(600_000)).into_bytes();
    let bad_lines = [
        (&b"{oops"[..], "not JSON"),
        (br#"{"text": "a, // \"b", "n": NaN}"#, "no NaN"),
        (br#"{"text": "a"},"#, "remove the last comma"),
        (b"[1]", "must be a JSON object"),
        (b"{\"text\": \"caf\xe9\"}", "UTF-8"),
        (&long, "payload-bytes"),
    ];
    for (bad, why) in bad_lines {
        let input = [
            b"{\"text\": \"1\"}\n\n{\"text\": \"3\"}\n",
            bad,
            b"\n{\"text\": \"5\"}\n",
        ]
        .concat();
        let output = a
            .feed(&with(&POST, &["-", "--order-key", "k"]), input)
            .await;
        output.fails(&[
            "line 4: ",
            why,
            "Lines 1 to 3 were stored. No later line was stored.",
        ]);
        assert_eq!(output.stdout.lines().count(), 2);
    }
    until_delivered(&a).await;
    assert_eq!(texts(&b).await, ["1", "3"].repeat(bad_lines.len()));
}

#[tokio::test]
async fn send_stores_each_line_without_waiting_for_the_next() {
    let (a, _b) = pair(EXAMPLE).await;
    let mut sending = a.command(&with(&POST, &["-"])).spawn().unwrap();
    let mut input = sending.stdin.take().unwrap();
    let mut ids = BufReader::new(sending.stdout.take().unwrap()).lines();
    for _ in 0..2 {
        input.write_all(b"{\"text\": \"x\"}\r\n").await.unwrap();
        let id = tokio::time::timeout(std::time::Duration::from_secs(90), ids.next_line()).await;
        a.run(&["outbox", "status", &id.unwrap().unwrap().unwrap()])
            .await
            .ok();
    }
    drop(input);
    let output = sending.wait_with_output().await.unwrap();
    assert!(output.status.success());
    assert_eq!(output.stderr, b"", "no progress is shown off a terminal");
}

#[tokio::test]
async fn the_outbox_is_listed_in_pages_and_only_dead_letters_go_by_default() {
    let (a, mut b) = pair("").await;
    let waiting = posts(&vec!["x".into(); 1100]);
    let sent = a
        .feed(
            &[
                "send",
                "down.example",
                "example",
                "repository",
                "post-example",
                "-",
            ],
            waiting,
        )
        .await;
    let listed = a.run(&["outbox", "list", "--json"]).await.lines();
    assert!(
        listed
            .iter()
            .map(|message| message["id"].as_str().unwrap())
            .eq(sent.ok().lines())
    );
    assert_eq!(
        a.run(&["outbox", "list", "--limit", "2"])
            .await
            .ok()
            .lines()
            .count(),
        3
    );

    let mut dead = Vec::new();
    for text in [r#"{"text": "retried"}"#, r#"{"text": "dropped"}"#] {
        let id = a.run(&with(&POST, &[text])).await.ok().to_owned();
        a.run(&["outbox", "answer", &id, "--timeout", "90s"])
            .await
            .fails(&["dead", "unknown-protocol"]);
        dead.push(id);
    }
    let letters = a
        .run(&["outbox", "list", "--state", "dead", "--json"])
        .await
        .lines();
    assert_eq!(
        (letters.len(), &letters[0]["host"], &letters[0]["attempts"]),
        (2, &"b.example".into(), &1.into())
    );
    assert!(
        letters[0]["last-error"]
            .as_str()
            .unwrap()
            .contains("unknown-protocol")
    );

    for state in ["any", "pending", "dead"] {
        let refused = a.run(&["outbox", "drop", "--state", state]).await;
        assert!(
            refused.code == Some(2) && refused.stderr.contains("--all"),
            "{refused:?}"
        );
    }

    b.stop().await;
    b.configure("b.example", EXAMPLE);
    b.start().await;
    assert_eq!(
        a.run(&["outbox", "retry", &dead[0]]).await.ok(),
        "retrying 1 message"
    );
    assert_eq!(
        a.run(&["outbox", "drop", "--all"]).await.ok(),
        "dropped 1 dead letter"
    );
    a.run(&["outbox", "drop", &dead[1]])
        .await
        .fails(&["not in the outbox"]);
    a.run(&["outbox", "status", &dead[1]])
        .await
        .fails(&["no message has the id"]);
    wait::until("it is answered", async || {
        a.run(&["outbox", "status", &dead[0]]).await.ok() == "answered"
    })
    .await;
    assert_eq!(texts(&b).await, ["retried"]);
    let dropped = a
        .run(&[
            "outbox",
            "drop",
            "--host",
            "down.example",
            "--state",
            "pending",
        ])
        .await;
    assert_eq!(dropped.ok(), "dropped 1100 messages");
}

#[tokio::test]
async fn a_rotation_keeps_the_old_key_published_unless_it_leaked() {
    let (a, _b) = pair("").await;
    let published = async |kid: &str| a.get("/v1/host").await["info"].to_string().contains(kid);
    let first = a.run(&["keys", "rotate"]).await;
    let second = a.run(&["keys", "rotate", "--overlap", "1h"]).await;
    assert!(published(first.ok()).await && published(second.ok()).await);
    let third = a.run(&["keys", "rotate", "--leaked"]).await;
    assert!(
        published(third.ok()).await
            && !published(first.ok()).await
            && !published(second.ok()).await
    );
    a.run(&PING).await.ok();
}
