//! The time that a message has behind others of its order key, on simulated time.

use std::time::Duration;

use amorphos::outbox::{Filter, Receipt};
use amorphos::store::sql;
use amorphos::testing::{Faults, Network};
use amorphos::{Host, Protocol, Retransmission};
use tokio::time::sleep;

use super::diary::{Diary, WRITE, Written, line, texts, waiting};
use crate::support::federation::name;

const LIFETIME: Duration = Duration::from_secs(600);

/// A sender that gives up after [`LIFETIME`], and has learnt that its receiver takes runs.
async fn pair(network: &Network, diary: &Diary) -> (Host, Host) {
    let brief = Retransmission::until_answered(LIFETIME);
    let brief = Protocol::new("diary", "1.0.0").retransmission(brief);
    let a = network.start("a.example", [brief]).await.unwrap();
    let b = network
        .start("b.example", [diary.protocol()])
        .await
        .unwrap();
    a.call(WRITE.at(b.name()), &line("hello")).await.unwrap();
    (a, b)
}

async fn send_in_order(from: &Host, texts: [&str; 3]) -> Vec<Receipt> {
    let to = name("b.example");
    let sends = texts.map(|text| from.send(WRITE.at(&to), &line(text)).order_key("k"));
    from.outbox().send_all(sends).await.unwrap()
}

async fn dead(host: &Host) -> Vec<bool> {
    waiting(host).await.iter().map(|entry| entry.dead).collect()
}

#[tokio::test(start_paused = true)]
async fn each_message_behind_a_stuck_one_has_its_whole_time() {
    let (network, diary) = (Network::new(), Diary::default());
    let (a, b) = pair(&network, &diary).await;
    diary.fail(&[("one", "unavailable"), ("two", "unavailable")]);
    let receipts = send_in_order(&a, ["one", "two", "three"]).await;
    sleep(LIFETIME.mul_f64(1.9)).await;
    assert_eq!(dead(&a).await, [true, false, false]);
    a.outbox()
        .answer::<Written>(receipts[2].id())
        .await
        .unwrap();
    assert_eq!(texts(&b).await, ["hello", "three"]);
}

#[tokio::test(start_paused = true)]
async fn a_message_has_its_whole_time_once_the_operator_drops_the_one_in_front() {
    let (network, diary) = (Network::new(), Diary::default());
    let (a, _b) = pair(&network, &diary).await;
    diary.fail(&[("one", "unavailable"), ("two", "unavailable")]);
    let receipts = send_in_order(&a, ["one", "two", "three"]).await;
    sleep(LIFETIME.mul_f64(0.9)).await;
    let first = Filter::all().id(receipts[0].id());
    a.outbox().discard(&first).await.unwrap();
    sleep(LIFETIME.mul_f64(0.9)).await;
    assert_eq!(dead(&a).await, [false, false]);
}

#[tokio::test(start_paused = true)]
async fn what_went_in_an_unanswered_run_waits_only_while_its_receiver_would_know_it() {
    for (age_in_days, expected) in [(0, [true, false, false]), (7, [true; 3])] {
        let network = Network::new();
        let (a, b) = pair(&network, &Diary::default()).await;
        network.set_faults(b.name(), a.name(), Faults::default().loss(1.0));
        send_in_order(&a, ["one", "two", "three"]).await;
        let age = sql("UPDATE amorphos_outbox SET created_at = created_at - $1");
        let store = a.store().await.unwrap();
        store
            .execute(age.bind(age_in_days * 86_400_000_i64))
            .await
            .unwrap();
        sleep(LIFETIME.mul_f64(1.5)).await;
        assert_eq!(texts(&b).await.len(), 4);
        assert_eq!(dead(&a).await, expected);
    }
}
