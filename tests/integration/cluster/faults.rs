//! Replicas and servers that die, pause and come back.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::fleet::{A, B, Fleet, call, drained, send, texts};
use super::number;
use crate::support::daemon::{Daemon, signal};
use crate::support::mock::now;
use crate::support::wait::until;

const ORDER_KEYS: usize = 20;

/// The texts that one host has had acknowledged, each `KEY NUMBER`, or `- NUMBER` without a key.
#[derive(Default)]
struct Sent(Vec<String>);

impl Sent {
    /// Sends 1,000 more, of which 100 have order keys.
    async fn add_thousand(&mut self, from: &Daemon, to: &str) {
        let keyed = (0..ORDER_KEYS).map(|key| (Some(format!("key{key}")), 100 / ORDER_KEYS));
        for (key, count) in keyed.chain([(None, 900)]) {
            let text = |n| format!("{} {n:05}", key.as_deref().unwrap_or("-"));
            let batch: Vec<_> = (self.0.len()..).take(count).map(text).collect();
            until("a batch is stored", async || {
                let outcome = send(from, to, &batch, key.as_deref()).await;
                if let Err(problem) = &outcome {
                    assert_eq!(problem["kind"], "unavailable", "{problem}");
                    assert_eq!(problem["may-have-been-delivered"], false, "{problem}");
                }
                outcome.is_ok()
            })
            .await;
            self.0.extend(batch);
        }
    }

    fn assert_took_effect_once_and_in_order(mut self, mut arrived: Vec<String>) {
        assert_eq!((self.0.len(), arrived.len()), (10_000, 10_000));
        let mut latest = BTreeMap::new();
        for (key, n) in arrived.iter().filter_map(|text| text.split_once(' ')) {
            let before = latest.insert(key, n);
            assert!(
                key == "-" || before < Some(n),
                "{key}: {n} after {before:?}"
            );
        }
        self.0.sort();
        arrived.sort();
        assert!(self.0 == arrived, "some were lost, and others repeated");
    }
}

#[derive(Default)]
struct Traffic {
    outward: Sent,
    inward: Sent,
}

impl Traffic {
    /// 1,000 more in each direction. It returns with many of them still on their way.
    async fn burst(&mut self, fleet: &Fleet, replica: usize) {
        tokio::join!(
            self.outward.add_thousand(&fleet.replicas[replica], B),
            self.inward.add_thousand(&fleet.peer, A)
        );
    }
}

async fn sends_survive_every_fault(connection: &str) {
    let (mut fleet, mut traffic) = (Fleet::start(connection).await, Traffic::default());
    traffic.burst(&fleet, 1).await;

    traffic.burst(&fleet, 0).await;
    fleet.replicas[0].kill().await;
    traffic.burst(&fleet, 2).await;

    traffic.burst(&fleet, 1).await;
    fleet.replicas[1].signal("STOP");
    traffic.burst(&fleet, 2).await;
    // Only once its leases have run out, and another replica has used them, can this empty.
    fleet.balance(&[0, 2]);
    tokio::join!(
        drained(&fleet.replicas[2]),
        tokio::time::sleep(Duration::from_secs(12))
    );
    traffic.burst(&fleet, 2).await;
    fleet.replicas[1].signal("CONT");
    fleet.balance(&[0, 1, 2]);

    traffic.burst(&fleet, 1).await;
    fleet.postgres.stop();
    fleet.postgres.start();
    fleet.replicas[0].start().await;

    traffic.burst(&fleet, 0).await;
    fleet.nats.kill().await;
    traffic.burst(&fleet, 2).await;
    fleet.nats.start().await;
    traffic.burst(&fleet, 1).await;

    tokio::join!(drained(&fleet.replicas[0]), drained(&fleet.peer));
    let (at_a, at_b) = tokio::join!(texts(&fleet.replicas[1], A), texts(&fleet.peer, B));
    traffic.outward.assert_took_effect_once_and_in_order(at_b);
    traffic.inward.assert_took_effect_once_and_in_order(at_a);
    let answered = number(&fleet.store, "SELECT COUNT(*) FROM amorphos_receipts").await;
    assert_eq!(answered, 10_000);
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn ten_thousand_sends_each_way_survive_every_fault_over_phoenix_channel() {
    sends_survive_every_fault("phoenix-channel").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn ten_thousand_sends_each_way_survive_every_fault_over_https_jwt() {
    sends_survive_every_fault("https-jwt").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn a_dead_replicas_messages_are_taken_over_when_its_lease_ends() {
    let mut fleet = Fleet::start("phoenix-channel").await;
    let batch: Vec<_> = (0..10).map(|n| n.to_string()).collect();
    let least_attempts = "SELECT MIN(attempts) FROM amorphos_outbox";
    // So that the first replica is the one to take them, and is still waiting for answers.
    let others = [&fleet.peer, &fleet.replicas[1], &fleet.replicas[2]];
    others.iter().for_each(|other| other.signal("STOP"));
    send(&fleet.replicas[0], B, &batch, None).await.unwrap();
    until("they are leased", async || {
        number(&fleet.store, least_attempts).await > 0
    })
    .await;
    fleet.replicas[0].kill().await;
    let died = Instant::now();

    let attempts = number(&fleet.store, least_attempts).await;
    let lease_end = number(&fleet.store, "SELECT MAX(due_at) FROM amorphos_outbox").await;
    // With the 2 s between looks at the outbox, this bounds the takeover whatever the load.
    assert!(lease_end / 1000 <= now() + 12);
    (fleet.replicas[1..].iter()).for_each(|other| other.signal("CONT"));
    until("another replica takes them", async || {
        number(&fleet.store, least_attempts).await > attempts
    })
    .await;
    println!("takeover after {:.1?}", died.elapsed());

    fleet.peer.signal("CONT");
    drained(&fleet.replicas[1]).await;
    let mut arrived = texts(&fleet.peer, B).await;
    arrived.sort();
    assert_eq!(arrived, batch);
}

#[track_caller]
fn assert_unavailable(outcome: Result<Value, Value>) {
    let problem = outcome.unwrap_err();
    assert_eq!(problem["error-code"], "unavailable", "{problem}");
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn without_postgres_what_needs_it_is_unavailable_until_it_is_back() {
    let mut fleet = Fleet::start("phoenix-channel").await;
    let ping = "a.example/status/monitor/ping";
    call(&fleet.peer, ping, json!({})).await.unwrap();
    fleet.postgres.stop();

    let (refused, kept) = (["refused".to_owned()], ["kept".to_owned()]);
    let post = "a.example/example/repository/post-example";
    let (outward, inward, (), stored) = tokio::join!(
        send(&fleet.replicas[0], B, &refused, None),
        call(&fleet.peer, post, json!({"text": "refused"})),
        fleet.readiness_becomes(503, "PostgreSQL"),
        send(&fleet.peer, A, &kept, None),
    );
    assert_unavailable(outward);
    assert_unavailable(inward);
    stored.unwrap();
    call(&fleet.peer, ping, json!({})).await.unwrap();
    assert_eq!(fleet.replicas[0].http("GET", "/healthz", "").await.0, 200);

    fleet.postgres.start();
    fleet.readiness_becomes(200, "ok").await;
    send(&fleet.replicas[0], B, &kept, None).await.unwrap();
    tokio::join!(drained(&fleet.replicas[0]), drained(&fleet.peer));
    assert_eq!(texts(&fleet.replicas[2], A).await, kept);
    assert_eq!(texts(&fleet.peer, B).await, kept);
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn without_nats_what_needs_it_is_unavailable_until_it_is_back() {
    let mut fleet = Fleet::start("https-jwt").await;
    let ping = "b.example/status/monitor/ping";
    fleet.balance(&[1, 2]);
    call(&fleet.replicas[0], ping, json!({})).await.unwrap();
    fleet.nats.kill().await;
    fleet.readiness_becomes(503, "NATS").await;

    // A send needs no NATS: any replica can store its answer.
    let kept = ["kept".to_owned()];
    send(&fleet.replicas[0], B, &kept, None).await.unwrap();
    drained(&fleet.replicas[0]).await;
    assert_eq!(texts(&fleet.peer, B).await, kept);
    let stranded = ["call", B, "status", "monitor", "ping", "--timeout", "2s"];
    let stranded = fleet.replicas[0].run(&stranded).await;
    stranded.fails(&["unavailable", "NATS"]);

    fleet.nats.start().await;
    fleet.readiness_becomes(200, "ok").await;
    call(&fleet.replicas[0], ping, json!({})).await.unwrap();
}

/// Processes that are stopped until this is dropped.
struct Frozen(Vec<u32>);

impl Frozen {
    fn new(pids: Vec<u32>) -> Self {
        pids.iter().for_each(|pid| signal(*pid, "STOP"));
        Self(pids)
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        self.0.iter().for_each(|pid| signal(*pid, "CONT"));
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn a_server_that_hangs_counts_as_down_until_it_wakes() {
    let fleet = Fleet::start("https-jwt").await;
    fleet.balance(&[1, 2]);
    let frozen = Frozen::new(vec![fleet.nats.pid()]);
    fleet.readiness_becomes(503, "NATS").await;
    drop(frozen);
    fleet.readiness_becomes(200, "ok").await;

    // The parent first, so that none of the children listed can be reaped, and no more are born.
    let parent = Frozen::new(fleet.postgres.pids()[..1].to_vec());
    let children = Frozen::new(fleet.postgres.pids()[1..].to_vec());
    let (refused, kept) = (["refused".to_owned()], ["kept".to_owned()]);
    let (outcome, ()) = tokio::join!(
        send(&fleet.replicas[0], B, &refused, None),
        fleet.readiness_becomes(503, "database")
    );
    assert_unavailable(outcome);
    drop((children, parent));
    fleet.readiness_becomes(200, "ok").await;

    let ping = "b.example/status/monitor/ping";
    call(&fleet.replicas[0], ping, json!({})).await.unwrap();
    send(&fleet.replicas[0], B, &kept, None).await.unwrap();
    drained(&fleet.replicas[0]).await;
    assert_eq!(texts(&fleet.peer, B).await, kept);
}
