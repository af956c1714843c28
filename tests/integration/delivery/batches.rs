//! Ordered sends to a batched action, on simulated time.

use std::sync::Arc;
use std::time::Duration;

use amorphos::store::{Schema, sql};
use amorphos::testing::{Faults, Network};
use amorphos::{Context, Failure, Host, Protocol, Service};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::diary::{Diary, WRITE, drained, line, texts};

const TABLES: Schema = Schema::new("tally", &["CREATE TABLE tally (n BIGINT UNIQUE)"]);

/// Sends 0 to 99 in order. Gives each one's answer, and how many had started when each was committed.
async fn tally(count_in_store: bool, in_place_of_50: i64) -> (Vec<Option<i64>>, Vec<usize>) {
    let (started, at_commit) = (Arc::new(Mutex::new(0)), Arc::new(Mutex::new(Vec::new())));
    let (count, noted) = (Arc::clone(&started), Arc::clone(&at_commit));
    let add = move |cx: Context, asked: Value| {
        let (count, noted) = (Arc::clone(&count), Arc::clone(&noted));
        async move {
            *count.lock() += 1;
            cx.after_commit(move || noted.lock().push(*count.lock()));
            let rows = sql("SELECT COUNT(*) FROM tally");
            let before = match count_in_store {
                true => cx.store()?.fetch_one(rows).await?,
                false => cx.transaction().await?.fetch_one(rows).await?,
            };
            let n = asked["n"].as_i64().expect("a number");
            let insert = sql("INSERT INTO tally VALUES ($1)").bind(n);
            let inserted = cx.transaction().await?.execute(insert).await;
            inserted.map_err(|_| Failure::new("taken", "it is there"))?;
            Ok(json!({"before": before.get::<i64>(0)?}))
        }
    };
    let sheet = Service::new("sheet").batched_action("add", add);
    let (network, protocol) = (Network::new(), Protocol::new("tally", "1.0.0"));
    let protocols = [protocol.schema(TABLES).service(sheet)];
    network.start("b.example", protocols).await.unwrap();
    let a = network.start("a.example", []).await.unwrap();
    let sends = (0..100).map(|n| {
        let n = if n == 50 { in_place_of_50 } else { n };
        a.send("b.example/tally/sheet/add", &json!({"n": n}))
            .order_key("k")
    });
    let mut answers = Vec::new();
    for receipt in a.outbox().send_all(sends).await.unwrap() {
        let answer = a.outbox().answer::<Value>(receipt.id()).await;
        answers.push(answer.ok().and_then(|answer| answer["before"].as_i64()));
    }
    let at_commit = at_commit.lock().clone();
    (answers, at_commit)
}

#[tokio::test(start_paused = true)]
async fn they_share_commits_and_each_sees_those_before_it() {
    let (answers, mut at_commit) = tally(false, 50).await;
    assert_eq!(answers, (0..100).map(Some).collect::<Vec<_>>());
    assert_eq!((at_commit.len(), at_commit.last()), (100, Some(&100)));
    at_commit.dedup();
    assert!(at_commit.len() < 10, "{at_commit:?}");
}

#[tokio::test(start_paused = true)]
async fn one_that_reads_the_store_sees_those_before_it_too() {
    let (answers, at_commit) = tally(true, 50).await;
    assert_eq!(answers, (0..100).map(Some).collect::<Vec<_>>());
    assert_eq!(at_commit.len(), 100);
}

#[tokio::test(start_paused = true)]
async fn a_failed_statement_ends_only_its_own_message() {
    let (answers, at_commit) = tally(false, 7).await;
    let expected = (0..50).map(Some).chain([None]).chain((50..99).map(Some));
    assert_eq!((answers, at_commit.len()), (expected.collect(), 99));
}

#[tokio::test(start_paused = true)]
async fn each_takes_effect_once_through_lost_and_repeated_packets_and_kills() {
    for seed in 0..5 {
        let (network, diary) = (Network::seeded(seed), Diary::default());
        let faults = Faults::default()
            .delay(Duration::from_millis(20))
            .loss(0.2)
            .repeat(0.3);
        network.set_faults("a.example", "b.example", faults);
        network.set_faults("b.example", "a.example", faults);
        let start =
            async || -> Host { network.start("b.example", [diary.batched()]).await.unwrap() };
        let (a, mut b) = (network.start("a.example", []).await.unwrap(), start().await);
        for hundred in 0..6 {
            let lines = (hundred * 100..).take(100).map(line);
            let sends = lines.map(|line| a.send(WRITE.at(b.name()), &line).order_key("k"));
            a.outbox().send_all(sends).await.unwrap();
            sleep(Duration::from_millis(30 + 4000 * hundred)).await;
            b.abort().await;
            b = start().await;
        }
        drained(&a).await;
        assert_eq!(
            texts(&b).await,
            (0..600).map(|n| n.to_string()).collect::<Vec<_>>()
        );
    }
}
