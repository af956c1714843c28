//! What a message costs PostgreSQL and NATS, for the estimate in `docs/cluster.md`. These count
//! work, not time on the clock, so a busy machine changes them little. `--nocapture` shows them.

use std::fs;
use std::time::Instant;

use amorphos::store::Store;
use amorphos::{Context, Host, Protocol, Service};
use amorphos_example::{Done, POST_EXAMPLE, Post};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use super::{Cluster, number};
use crate::support::federation::Over;
use crate::support::postgres::Postgres;
use crate::support::wait::until;

const TEXT_BYTES: usize = 200;
/// Notes for `trace` and the database's clock are written by the time, and not by the message.
const TIMED_COMMITS_PER_SECOND: f64 = 11.0;

/// The CPU time, in microseconds, of a process and of its children that have ended.
fn cpu(pid: u32) -> i64 {
    let status = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    let after_name = status.rsplit(')').next().unwrap().split_whitespace();
    let ticks = after_name.skip(11).take(4);
    ticks.map(|n| n.parse::<i64>().unwrap() * 10_000).sum()
}

/// CPU microseconds, transactions that wrote, and bytes of write-ahead log.
async fn counters(postgres: &Postgres, store: &Store) -> [i64; 3] {
    let commits = "SELECT txid_snapshot_xmax(txid_current_snapshot())";
    let log = "SELECT (pg_current_wal_insert_lsn() - '0/0')::bigint";
    [
        postgres.pids().into_iter().map(cpu).sum(),
        number(store, commits).await,
        number(store, log).await,
    ]
}

/// Sends `count` messages, `at_once` to a commit, each lot when the one before is answered.
async fn post(from: &Host, to: &Host, count: usize, at_once: usize) {
    let post = Post::new("x".repeat(TEXT_BYTES));
    for _ in 0..count / at_once {
        let letters = (0..at_once).map(|_| from.send(POST_EXAMPLE.at(to.name()), &post));
        let outbox = from.outbox();
        let receipts = outbox.send_all(letters.collect::<Vec<_>>()).await.unwrap();
        // One waiter costs the database a look-up, where one for each message would cost hundreds.
        if at_once > 1 {
            outbox
                .answer::<Done>(receipts[at_once - 1].id())
                .await
                .unwrap();
        }
        until("all are answered", async || {
            let stats = from.stats();
            stats.sends_answered == stats.sends_stored
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn a_durable_message_costs_postgres_a_few_commits_at_most() {
    let cluster = Cluster::new(Over::PhoenixChannel).await;
    let [replica] = cluster
        .start(|builder| builder.protocol(amorphos_example::protocol()))
        .await;
    let peer = cluster
        .hosts
        .start("b.example", [amorphos_example::protocol()])
        .await;
    let (store, tap) = (replica.store().await.unwrap(), cluster.nats.tap().await);
    post(&peer, &replica, 200, 200).await;
    post(&replica, &peer, 200, 20).await;
    // Sends that are stored together share their commits, so one more commit for every fifth of
    // them is too many. Each received message has its handler's transaction, which commits alone
    // however the message came: a batch may add next to nothing to that one.
    for (what, from, to, count, at_once, allowed) in [
        ("sent singly", &replica, &peer, 300, 1, 1.0..=3.5),
        ("sent 500 at once", &replica, &peer, 3000, 500, 0.002..=0.2),
        ("received singly", &peer, &replica, 300, 1, 1.0..=1.5),
        (
            "received 500 at once",
            &peer,
            &replica,
            3000,
            500,
            1.0..=1.1,
        ),
    ] {
        let (before, notes) = (
            counters(&cluster.postgres, &store).await,
            tap.sizes("amorphos-settled").len(),
        );
        let began = Instant::now();
        post(from, to, count, at_once).await;
        let after = counters(&cluster.postgres, &store).await;
        let timed = began.elapsed().as_secs_f64() * TIMED_COMMITS_PER_SECOND / count as f64;
        let allowed = *allowed.start()..=allowed.end() + timed;
        let each = |total: i64| total as f64 / count as f64;
        let [cpu, commits, log] = [0, 1, 2].map(|index| each(after[index] - before[index]));
        let notes = tap.sizes("amorphos-settled").split_off(notes);
        let (bytes, notes) = (
            each(notes.iter().sum::<usize>() as i64),
            each(notes.len() as i64),
        );
        println!(
            "{what}: {cpu:.0} µs, {commits:.2} commits, {log:.0} bytes of log; \
             {notes:.2} NATS messages, {bytes:.0} bytes"
        );
        assert!(
            allowed.contains(&commits),
            "{what}: {commits} commits each, not {allowed:?}"
        );
    }
    let size = "SELECT pg_total_relation_size('amorphos_answers') / COUNT(*) FROM amorphos_answers";
    println!("a stored answer: {} bytes", number(&store, size).await);
    let size =
        "SELECT pg_total_relation_size('amorphos_receipts') / COUNT(*) FROM amorphos_receipts";
    println!("a kept receipt: {} bytes", number(&store, size).await);
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn a_relayed_answer_costs_nats_one_message_at_most() {
    const CALLS: usize = 300;
    let cluster = Cluster::new(Over::HttpsJwt).await;
    let [caller, other] = cluster.start(|builder| builder).await;
    cluster.balancer.serve(other.local_addr());
    // The answer of a handler that does not wait may ride in the reply, and need no relay.
    let bench = Service::new("bench").action("echo", async |_: Context, payload: Value| {
        tokio::task::yield_now().await;
        Ok(payload)
    });
    let lab = Protocol::new("lab", "1.0.0").service(bench);
    cluster.hosts.start("b.example", [lab]).await;
    let payload = json!({"text": "x".repeat(TEXT_BYTES)});
    for at_once in [1, 100] {
        let tap = cluster.nats.tap().await;
        let call = async |_| {
            let answer = caller.call::<_, Value>("b.example/lab/bench/echo", &payload);
            assert_eq!(answer.await.unwrap(), payload);
        };
        stream::iter(0..CALLS)
            .for_each_concurrent(at_once, call)
            .await;
        other.replicas().broadcast("end", "").await.unwrap();
        until("the tap has it all", async || !tap.sizes("end").is_empty()).await;
        let sizes = tap.sizes("amorphos-answers");
        let (messages, bytes) = (sizes.len(), sizes.iter().sum::<usize>() / CALLS);
        println!("{at_once} at once: {messages} messages for {CALLS} answers, {bytes} bytes each");
        assert!((1..=CALLS).contains(&messages) && bytes > TEXT_BYTES);
    }
}
