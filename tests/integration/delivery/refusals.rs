//! What is refused or made up costs the database next to nothing. On simulated time.

use std::time::Duration;

use amorphos::store::sql;
use amorphos::testing::Network;
use amorphos::{Config, Failure, Host, Limits};
use serde_json::{Value, json};
use tokio::time::sleep;

use super::diary::{Diary, WRITE, Written, line};
use crate::support::federation::name;
use crate::support::lab::Lab;

const SECOND: Duration = Duration::from_secs(1);

/// A message to `b.example` with an id such as an outbox makes.
pub(super) fn request(from: &str, number: usize, action: &str) -> Value {
    json!({
        "sender": {"host": from, "protocol": "diary", "service": "pages"}, "id": format!("s{number:023x}"),
        "host": "b.example", "protocol": "diary", "service": "pages", "action": action, "payload": line(number),
    })
}

pub(super) async fn inject(
    network: &Network,
    from: &str,
    messages: impl IntoIterator<Item = Value>,
) {
    let packet = json!({"messages": Vec::from_iter(messages)}).to_string();
    network.inject(from, "b.example", &packet).await.unwrap();
}

async fn notes(host: &Host, sender: &str) -> i64 {
    sleep(SECOND).await;
    let count = sql("SELECT COUNT(*) FROM amorphos_arrivals WHERE sender LIKE $1").bind(sender);
    let store = host.store().await.unwrap();
    store.fetch_one(count).await.unwrap().get(0).unwrap()
}

async fn start(network: &Network, limits: Limits, protocol: amorphos::Protocol) -> Host {
    let store = network.store("b.example").await.unwrap();
    let config = Config::new(name("b.example")).store(store).limits(limits);
    let builder = network.builder(config).protocol(protocol);
    builder
        .protocol(Lab::new().protocol())
        .start()
        .await
        .unwrap()
}

#[tokio::test(start_paused = true)]
async fn refusals_of_every_kind_leave_only_a_sample_of_notes() {
    for (action, rate) in [("unknown", None), ("write", None), ("write", Some(1))] {
        let (network, mut limits) = (Network::new(), Limits::default());
        limits.requests_per_second = rate;
        let guard = |_: &_| Err(Failure::new("members-only", "join first"));
        let b = start(&network, limits, Diary::default().protocol().guard(guard)).await;
        let flood = async |from: &str, count| {
            inject(&network, from, (0..count).map(|n| request(from, n, action))).await;
        };
        flood("a.example", 1000).await;
        flood("c.example", 1).await;
        let noted = [notes(&b, "a.example").await, notes(&b, "c.example").await];
        assert_eq!(noted, [100, 1], "{action} {rate:?}");

        for peer in 0..20 {
            flood(&format!("{peer}.example"), 100).await;
        }
        assert_eq!(notes(&b, "%").await, 1000);
        sleep(60 * SECOND).await;
        flood("a.example", 1).await;
        assert_eq!(notes(&b, "a.example").await, 101);
    }
}

#[tokio::test(start_paused = true)]
async fn a_guard_refuses_a_batch_without_the_write_lock() {
    let network = Network::new();
    let guard = |_: &_| Err(Failure::forbidden("join first"));
    let b = start(
        &network,
        Limits::default(),
        Diary::default().batched().guard(guard),
    )
    .await;
    let mut run = request("a.example", 9, "run");
    (run["protocol"], run["service"]) = (json!("amorphos-ordered"), json!("runs"));
    run["payload"] = json!({"messages": ([0, 1].map(|n| request("a.example", n, "write")))});

    let _writer = b.store().await.unwrap().begin().await.unwrap();
    inject(&network, "a.example", [run]).await;
    sleep(SECOND / 10).await;
    let actions = b.stats().actions;
    let write = actions.iter().find(|action| action.action == "write");
    assert_eq!(write.unwrap().failures, 1);
}

#[tokio::test(start_paused = true)]
async fn made_up_answers_do_not_wait_for_the_write_lock() {
    let (network, mut limits) = (Network::new(), Limits::default());
    // An answer holds some of this until it has been dealt with.
    limits.running_bytes_per_peer = 3000;
    let b = start(&network, limits, Diary::default().protocol()).await;
    let a = network.start("a.example", []).await.unwrap();
    let dead = b.send(WRITE.at(a.name()), &line(1)).await.unwrap();
    b.outbox().answer::<Written>(dead.id()).await.unwrap_err();
    let elsewhere = b.send(WRITE.at(&name("c.example")), &line(2));
    let elsewhere = elsewhere.after(3600 * SECOND).await.unwrap();

    for id in [&*format!("s{:023}", 7), dead.id(), elsewhere.id()] {
        let _writer = b.store().await.unwrap().begin().await.unwrap();
        let answer = json!({
            "sender": {"host": "a.example", "protocol": "diary", "service": "pages"}, "id": "1",
            "reply-to": id, "host": "b.example", "payload": {"text": "x".repeat(2000)},
        });
        inject(&network, "a.example", [answer]).await;
        sleep(SECOND / 10).await;
        let echo = json!({"text": "x".repeat(2000)});
        a.call::<_, Value>("b.example/lab/bench/echo", &echo)
            .await
            .unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn an_answer_to_a_message_that_is_not_in_flight_still_ends_it() {
    let network = Network::new();
    let b = network.start("b.example", []).await.unwrap();
    let later = b.send(WRITE.at(&name("a.example")), &line(1));
    let later = later.after(3600 * SECOND).await.unwrap();
    let answer = json!({
        "sender": {"host": "a.example", "protocol": "diary", "service": "pages"}, "id": "1",
        "reply-to": later.id(), "host": "b.example", "payload": {"run": 7},
    });
    inject(&network, "a.example", [answer]).await;
    let answer = b.outbox().answer::<Written>(later.id()).await;
    assert_eq!(answer.unwrap(), Written { run: 7 });
}
