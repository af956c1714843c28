//! An operator's commands, which work at whichever replica they reach.

use serde_json::json;

use super::fleet::{A, B, Fleet, call};
use crate::cli::tokens;
use crate::feeds::daemon::FEED;
use crate::support::wait;

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn a_block_holds_at_every_replica_and_each_can_trace_what_another_handled() {
    let fleet = Fleet::start("phoenix-channel").await;
    let [first, second, third] = &fleet.replicas;
    let ping = format!("{B}/status/monitor/ping");
    for replica in &fleet.replicas {
        call(replica, &ping, json!({})).await.unwrap();
    }
    first.run(&["block", B]).await.ok();
    for replica in &fleet.replicas {
        let is_blocked = async || {
            call(replica, &ping, json!({}))
                .await
                .is_err_and(|problem| problem["kind"] == "not-allowed")
        };
        wait::until("the block holds", is_blocked).await;
    }
    let outgoing = second.run(&["send", B, "status", "monitor", "ping"]).await;
    let incoming = fleet
        .peer
        .run(&["send", A, "status", "monitor", "ping"])
        .await;
    let has = async |id: &str, words: &str| {
        first
            .run(&["trace", id.trim()])
            .await
            .stdout
            .contains(words)
    };
    wait::until("the send waits", async || {
        has(outgoing.ok(), "has blocked b.example").await
    })
    .await;
    first
        .run(&["trace", incoming.ok().trim()])
        .await
        .fails(&["nothing is known"]);

    fleet.balance(&[1]);
    third.run(&["unblock", B]).await.ok();
    for id in [outgoing.ok(), incoming.ok()] {
        wait::until("it is answered", async || {
            has(id, "phoenix-channel  ok").await
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn a_token_works_at_every_replica_at_once_and_its_removal_ends_streams_at_each() {
    let fleet = Fleet::start("phoenix-channel").await;
    let [first, second, third] = &fleet.replicas;
    let token = tokens::add(first, "shop --protocol blog").await;
    second.write("amorphos.toml", second.read("amorphos.toml") + FEED);
    second.run(&["reload"]).await.ok();
    let stream = tokens::follow(second, &token).await;
    third.run(&["tokens", "remove", "shop"]).await.ok();
    assert!(stream.await.contains("this token has been removed"));
    for replica in &fleet.replicas {
        assert_eq!(
            tokens::ask(replica, &token, "GET /v1/outbox", "").await.0,
            401
        );
    }
}
