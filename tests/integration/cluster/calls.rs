//! Calls from and to replica processes.

use futures_util::future::join_all;
use serde_json::json;

use super::fleet::{Fleet, call};
use super::number;
use crate::support::daemon::Daemon;
use crate::support::wait::until;

const PING_A: &str = "a.example/status/monitor/ping";
const PING_B: &str = "b.example/status/monitor/ping";

async fn pings_served(replica: &Daemon) -> bool {
    let (_, metrics) = replica.http("GET", "/metrics", "").await;
    metrics.lines().any(|line| {
        line.starts_with("amorphos_request_duration_seconds_count")
            && line.contains("\"ping\"")
            && !line.ends_with(" 0")
    })
}

async fn calls_cross_replicas(connection: &str) -> Fleet {
    let fleet = Fleet::start(connection).await;
    let (tap, posts) = (fleet.nats.tap().await, connection != "phoenix-channel");

    // With the caller out of the rotation, whatever the peer posts must land on another replica.
    for (index, replica) in fleet.replicas.iter().enumerate() {
        fleet.balance(&[(index + 1) % 3, (index + 2) % 3]);
        let payload = json!({"from": index});
        assert_eq!(call(replica, PING_B, payload.clone()).await, Ok(payload));
        until("the answer is seen to be relayed", async || {
            !posts || tap.sizes("amorphos-answers").len() == index + 1
        })
        .await;
        until("the grant and its verdict are seen", async || {
            connection != "https-token" || tap.sizes("https-token").len() >= 2 * (index + 1)
        })
        .await;
    }

    fleet.balance(&[0, 1, 2]);
    let outward = fleet.replicas.iter().map(|replica| (replica, PING_B));
    let callers = outward.chain([(&fleet.peer, PING_A)]).cycle();
    join_all((0..120).zip(callers).map(async |(n, (from, to))| {
        // Some are long, so that several in one packet pass what NATS takes in a message.
        let payload = json!({"n": n, "text": "x".repeat(if n < 12 { 400_000 } else { n })});
        let answer = call(from, to, payload.clone()).await.unwrap();
        assert!(answer == payload, "call {n} got another's answer");
    }))
    .await;
    fleet
}

/// Takes the peer's links away, and leaves it one replica to reach.
async fn each_replica_answers(fleet: &mut Fleet) {
    for index in 0..3 {
        fleet.balance(&[index]);
        // A call may be lost with a connection that is cut, or go by a link that a replica dialled.
        fleet.peer.kill().await;
        fleet.peer.start().await;
        until("the replica answers the peer", async || {
            let payload = json!({"to": index});
            let answer = call(&fleet.peer, PING_A, payload.clone()).await;
            assert_eq!(answer, Ok(payload));
            pings_served(&fleet.replicas[index]).await
        })
        .await;
        fleet.replicas[index].stop().await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn three_replicas_call_and_are_called_over_https_jwt() {
    each_replica_answers(&mut calls_cross_replicas("https-jwt").await).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn three_replicas_call_and_are_called_over_https_token() {
    each_replica_answers(&mut calls_cross_replicas("https-token").await).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn three_replicas_call_and_are_called_over_phoenix_channel() {
    let mut fleet = calls_cross_replicas("phoenix-channel").await;
    // Replicas redial a peer that restarts, so the peer's calls go by whichever link is newest.
    // Stopping the replica that answered moves them on to the next.
    let mut running = vec![0, 1, 2];
    while !running.is_empty() {
        until("a running replica answers", async || {
            call(&fleet.peer, PING_A, json!({})).await.is_ok()
        })
        .await;
        let before = running.len();
        for index in running.clone() {
            if pings_served(&fleet.replicas[index]).await {
                fleet.replicas[index].stop().await;
                running.retain(|other| *other != index);
            }
        }
        assert!(running.len() < before);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn processes_that_start_together_are_one_host_and_share_a_rotation() {
    let fleet = Fleet::start("https-jwt").await;
    let repeated = "SELECT COUNT(*) - COUNT(DISTINCT (name, version)) FROM amorphos_schemas";
    assert_eq!(number(&fleet.store, repeated).await, 0);
    let published = async |index: usize| {
        let mut host = fleet.replicas[index].get("/v1/host").await;
        host["info"].take().to_string()
    };
    let first = published(0).await;
    assert_eq!(first.matches("Ed25519").count(), 1, "{first}");
    assert_eq!([published(1).await, published(2).await], [&*first; 2]);

    let rotation = fleet.replicas[1].run(&["keys", "rotate"]).await;
    for index in 0..3 {
        until("the new key is published", async || {
            published(index).await.contains(rotation.ok())
        })
        .await;
        assert!(!fleet.replicas[index].path("data/identity.json").exists());
    }
}
