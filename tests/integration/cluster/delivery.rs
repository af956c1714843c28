//! Durable messages whose copies or answers land on different replicas.

use std::sync::Arc;
use std::time::Duration;

use amorphos::store::{Schema, sql};
use amorphos::{Context, Failure, Protocol, Service};
use serde_json::{Value, json};
use tokio::sync::Barrier;

use super::{Cluster, number};
use crate::support::federation::Over;
use crate::support::mock::Mock;
use crate::support::wait::{found, until};

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn copies_that_run_at_two_replicas_at_once_take_effect_once() {
    const RUNS: Schema = Schema::new("runs", &["CREATE TABLE runs (replica TEXT NOT NULL)"]);
    async fn run(cx: Context<Arc<Barrier>>, (): ()) -> Result<Value, Failure> {
        cx.state().wait().await;
        let replica = cx.host().replicas().id();
        cx.send("nowhere.invalid/lab/bench/note", &()).await?;
        let insert = sql("INSERT INTO runs VALUES ($1)").bind(replica);
        cx.transaction().await?.execute(insert).await?;
        Ok(json!({"replica": replica}))
    }
    let (cluster, both) = (Cluster::new(Over::Any).await, Arc::new(Barrier::new(2)));
    let mock = Mock::start(&cluster.hosts, "m.example").await;
    let replicas: [_; 3] = cluster
        .start(|builder| {
            let bench = Service::with_state("bench", both.clone()).durable_action("run", run);
            builder.protocol(Protocol::new("lab", "1.0.0").schema(RUNS).service(bench))
        })
        .await;
    let request = [mock.request(&replicas[0], "once", "run", json!({}))];
    mock.deliver(&replicas[0], &request).await;
    mock.deliver(&replicas[1], &request).await;
    mock.message(1).await;
    // The handler would wait for ever if it ran a third time.
    mock.deliver(&replicas[2], &request).await;
    mock.message(2).await;

    let store = replicas[2].store().await.unwrap();
    let runs = store.fetch_all(sql("SELECT * FROM runs")).await.unwrap();
    assert_eq!(runs.len(), 1);
    let winner = json!({"replica": runs[0].get::<String>(0).unwrap()});
    for answer in mock.messages() {
        assert_eq!(answer["payload"], winner);
    }
    let letters = number(&store, "SELECT COUNT(*) FROM amorphos_outbox").await;
    assert_eq!(letters, 1);
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn answers_to_a_send_count_at_whichever_replica_they_land() {
    let cluster = Cluster::new(Over::Any).await;
    let mock = Mock::start(&cluster.hosts, "m.example").await;
    // So long that only an answer, and never a timeout, can bring a second attempt.
    let patient = || Protocol::new("lab", "1.0.0").timeout(Duration::from_secs(3600));
    let [sender] = cluster.start(|builder| builder.protocol(patient())).await;
    let receipt = sender.send("m.example/lab/bench/note", &()).await.unwrap();
    let request = mock.message(0).await;
    let [other] = cluster.start(|builder| builder.protocol(patient())).await;

    let busy = json!(Failure::overloaded("too busy").to_payload());
    mock.deliver(&other, &[mock.answer(&request, busy)]).await;
    assert_eq!(mock.message(1).await["id"], receipt.id());
    let listed = found("the message is listed", async || {
        other
            .outbox()
            .list(&Default::default(), 1)
            .await
            .ok()?
            .pop()
    });
    assert!(listed.await.last_error.unwrap().contains("too busy"));

    let done = json!({"done": true});
    mock.deliver(&other, &[mock.answer(&request, done.clone())])
        .await;
    for replica in [&sender, &other] {
        let answer = replica.outbox().answer::<Value>(receipt.id()).await;
        assert_eq!(answer.unwrap(), done);
    }
    until("the outbox is empty", async || {
        sender.outbox().backlog().await.unwrap().is_empty()
    })
    .await;
}
