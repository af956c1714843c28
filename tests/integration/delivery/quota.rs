//! The limits `stored-bytes-per-peer` and `stored-bytes-total`.

use std::time::Duration;

use amorphos::store::{Store, sql};
use amorphos::testing::Network;
use amorphos::{Config, Context, Error, Failure, Host, Limits, Protocol, Service};
use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::time::{advance, sleep};

use super::diary::{Diary, Line, WRITE, drained, line, texts};
use super::refusals::{inject, request};
use crate::support::federation::name;
use crate::support::lab::Lab;
use crate::support::postgres::Postgres;
use crate::support::wait::until;

const MINUTE: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(86_400);
const MB: u64 = 1_000_000;

async fn start_on(network: &Network, store: Store, diary: Protocol, bounds: [u64; 2]) -> Host {
    let inflate = async |_: Context, size: Value| {
        let bytes = size["bytes"].as_u64().ok_or_else(Failure::internal)?;
        Ok(json!({"text": "x".repeat(bytes as usize)}))
    };
    let pump = Service::new("pump").durable_action("inflate", inflate);
    let mut limits = Limits::default();
    [limits.stored_bytes_per_peer, limits.stored_bytes_total] = bounds;
    let builder = network.builder(Config::new(name("b.example")).store(store).limits(limits));
    let builder = builder.protocol(Protocol::new("air", "1.0.0").service(pump));
    let builder = builder.protocol(diary).protocol(Lab::new().protocol());
    builder.start().await.unwrap()
}

async fn start(network: &Network, bounds: [u64; 2]) -> Host {
    let store = network.store("b.example").await.unwrap();
    start_on(network, store, Diary::default().protocol(), bounds).await
}

async fn inflate(from: &Host, bytes: u64) -> Result<Value, Error> {
    from.call("b.example/air/pump/inflate", &json!({"bytes": bytes}))
        .await
}

/// Asks for answers of 100 kB until `limit` refuses one, and says how many it got.
async fn fill(from: &Host, limit: &str) -> u64 {
    for stored in 0..100 {
        if let Err(error) = inflate(from, MB / 10).await {
            assert_eq!(error.code(), Some("overloaded"));
            assert!(error.to_string().contains(limit), "{error}");
            return stored;
        }
    }
    panic!("nothing was refused");
}

#[tokio::test(start_paused = true)]
async fn a_peer_at_its_limit_is_refused_only_what_is_new_and_durable() {
    let (network, diary) = (Network::new(), Diary::default());
    let store = network.store("b.example").await.unwrap();
    let b = start_on(&network, store, diary.protocol(), [MB, 100 * MB]).await;
    let a = network.start("a.example", []).await.unwrap();
    let c = network.start("c.example", []).await.unwrap();
    let write = async |number| {
        inject(
            &network,
            "a.example",
            [request("a.example", number, "write")],
        )
        .await;
        sleep(MINUTE).await;
        let actions = b.stats().actions;
        let write = actions.iter().find(|action| action.action == "write");
        (diary.runs(), write.unwrap().failures)
    };
    assert_eq!(write(1).await, (1, 0));
    assert_eq!(fill(&a, "stored-bytes-per-peer of 1000000").await, 10);
    assert_eq!([write(1).await, write(2).await], [(1, 0), (1, 1)]);

    a.call::<_, ()>("b.example/lab/bench/echo", &())
        .await
        .unwrap();
    inflate(&c, 1).await.unwrap();
    for _ in 0..12 {
        inflate(&b, MB / 10).await.unwrap();
    }
    sleep(5 * MINUTE).await;
    let [(first, most), (second, least)] = &b.stored_bytes()[..] else {
        panic!("{:?}", b.stored_bytes())
    };
    assert_eq!((first, second), (a.name(), c.name()));
    assert!(
        (MB..MB + 5000).contains(most) && *least < 500,
        "{most} {least}"
    );
}

#[tokio::test(start_paused = true)]
async fn requests_that_run_together_do_not_go_far_past_the_limit() {
    let network = Network::new();
    let b = start(&network, [MB, 100 * MB]).await;
    let a = network.start("a.example", []).await.unwrap();
    let answers = join_all((0..100).map(|_| inflate(&a, MB / 10))).await;
    assert_eq!(answers.iter().flatten().count(), 10);
    assert!(b.stored_bytes()[0].1 < MB + 20_000);
}

#[tokio::test(start_paused = true)]
async fn the_last_quarter_of_the_total_is_for_peers_that_hold_little() {
    let network = Network::new();
    let b = start(&network, [100 * MB, MB]).await;
    let mut stored = Vec::new();
    for peer in ["a.example", "c.example", "d.example", "e.example"] {
        let peer = network.start(peer, []).await.unwrap();
        stored.push(fill(&peer, "stored-bytes-total of 1000000").await);
        sleep(2 * MINUTE).await;
    }
    assert_eq!(stored, [8, 1, 1, 0]);
    inflate(&b, 1).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_count_outlives_crashes_and_ends_with_the_answers() {
    let network = Network::new();
    let mut b = start(&network, [MB, 100 * MB]).await;
    let a = network.start("a.example", []).await.unwrap();
    // Each crash comes at another point of tallying, and of saving the time.
    for seconds in [1, 59, 61, 119, 125, 179, 185, 3600, 1, 1] {
        inflate(&a, MB / 10).await.unwrap();
        sleep(Duration::from_secs(seconds)).await;
        let held = b.stored_bytes();
        b.abort().await;
        b = start(&network, [MB, 100 * MB]).await;
        assert_eq!(b.stored_bytes(), held, "after {seconds} s");
    }
    advance(6 * DAY).await;
    sleep(2 * MINUTE).await;
    assert_eq!(fill(&a, "stored-bytes-per-peer").await, 0);
    advance(DAY).await;
    sleep(12 * MINUTE).await;
    assert_eq!(b.stored_bytes(), []);
    assert_eq!(fill(&a, "stored-bytes-per-peer").await, 10);
}

#[tokio::test(start_paused = true)]
async fn ordered_sends_wait_at_their_sender_until_the_limit_is_raised() {
    for protocol in [Diary::protocol, Diary::batched] {
        let (network, diary) = (Network::new(), Diary::default());
        let store = network.store("b.example").await.unwrap();
        let b = start_on(&network, store.clone(), protocol(&diary), [10_000, MB]).await;
        let a = network.start("a.example", []).await.unwrap();
        let sends = (0..300).map(|n| a.send(WRITE.at(b.name()), &line(n)).order_key("k"));
        a.outbox().send_all(sends).await.unwrap();
        sleep(10 * MINUTE).await;
        let written = texts(&b).await.len();
        assert!((30..80).contains(&written), "{written}");
        assert_eq!((diary.runs(), a.stats().sends_dead), (written, 0));

        b.abort().await;
        let b = start_on(&network, store, protocol(&diary), [MB, MB]).await;
        drained(&a).await;
        assert_eq!(
            texts(&b).await,
            Vec::from_iter((0..300).map(|n| n.to_string()))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_is_undone_is_not_counted() {
    let (network, diary) = (Network::new(), Diary::default());
    let store = network.store("b.example").await.unwrap();
    let b = start_on(&network, store, diary.batched(), [MB, MB]).await;
    let a = network.start("a.example", []).await.unwrap();
    diary.fail(&[("20", "no-thanks")]);
    // A transaction that sits idle is rolled back, with all who share it.
    let sends = (0..40).map(|n| {
        let wait_after = (n == 20).then_some(Duration::from_secs(3));
        a.send(
            WRITE.at(b.name()),
            &Line {
                wait_after,
                ..line(n)
            },
        )
        .order_key("k")
    });
    a.outbox().send_all(sends).await.unwrap();
    sleep(MINUTE / 2).await;
    let before_the_count = b.stored_bytes();
    sleep(5 * MINUTE).await;
    assert!(diary.runs() > 40);
    assert_eq!(texts(&b).await.len(), 39);
    assert_eq!(b.stored_bytes(), before_the_count);
}

#[tokio::test(start_paused = true)]
async fn trace_notes_count_and_stop_at_the_limit() {
    let network = Network::new();
    let b = start(&network, [10_000, MB]).await;
    let a = network.start("a.example", []).await.unwrap();
    let sends = (0..300).map(|_| a.send("b.example/lab/bench/echo", &()));
    a.outbox().send_all(sends).await.unwrap();
    drained(&a).await;
    sleep(2 * MINUTE).await;
    assert!((10_000..10_200).contains(&b.stored_bytes()[0].1));
    assert_eq!(fill(&a, "stored-bytes-per-peer").await, 0);
    advance(7 * DAY).await;
    sleep(2 * MINUTE).await;
    inflate(&a, 1).await.unwrap();
}

/// 50,000 answers of 100 bytes each, over the last day, as a release that keeps no count stores them.
async fn store_as_an_earlier_release(store: &Store) {
    let fill = "WITH RECURSIVE numbers (n) AS (SELECT 10000 UNION ALL SELECT n + 1 FROM numbers WHERE n < 59999) \
        INSERT INTO amorphos_answers SELECT 'old.example', 'i' || n, \
        (SELECT (steady - downtime) / 1000 FROM amorphos_host) - n + 10000, '{}' FROM numbers";
    store.execute(sql(fill)).await.unwrap();
}

#[tokio::test]
async fn what_an_earlier_release_stored_is_counted_before_the_host_serves() {
    let network = Network::new();
    start(&network, [MB, MB]).await.shutdown().await;
    store_as_an_earlier_release(&network.store("b.example").await.unwrap()).await;
    let b = start(&network, [MB, MB]).await;
    assert_eq!(b.stored_bytes(), [(name("old.example"), 5 * MB)]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn replicas_share_one_count() {
    let (postgres, networks) = (Postgres::new(), [Network::new(), Network::new()]);
    let store = Store::postgres(&postgres.url()).await.unwrap();
    let start = async |network| {
        start_on(
            network,
            store.clone(),
            Diary::default().protocol(),
            [MB, 100 * MB],
        )
        .await
    };
    start(&networks[0]).await.shutdown().await;
    store_as_an_earlier_release(&store).await;
    let replicas = join_all(networks.iter().map(start)).await;
    for replica in &replicas {
        assert_eq!(replica.stored_bytes(), [(name("old.example"), 5 * MB)]);
    }

    let a = networks[0].start("a.example", []).await.unwrap();
    // A count that is under way may see an answer that is then added once more.
    assert!((5..=10).contains(&fill(&a, "stored-bytes-per-peer").await));
    until("both have the same count", async || {
        replicas[0].stored_bytes() == replicas[1].stored_bytes()
    })
    .await;
    assert_eq!(replicas[1].stored_bytes()[1].0, *a.name());
}
