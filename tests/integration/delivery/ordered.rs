//! Many sends under one order key, on simulated time.

use std::time::Duration;

use amorphos::outbox::Receipt;
use amorphos::testing::{Faults, Network};
use amorphos::{Config, Host, Limits};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::diary::{Diary, Line, WRITE, Written, line, pair, texts, waiting};
use crate::support::federation::name;
use crate::support::lab::Lab;

/// Two hosts with a round trip of 100 ms.
fn far_apart() -> Network {
    let (network, far) = (
        Network::new(),
        Faults::default().delay(Duration::from_millis(50)),
    );
    network.set_faults("a.example", "b.example", far);
    network.set_faults("b.example", "a.example", far);
    network
}

fn numbers(count: usize) -> Vec<String> {
    (0..count).map(|n| n.to_string()).collect()
}

/// Gives the receipt of the last.
async fn send_in_order(from: &Host, lines: impl Iterator<Item = Line>) -> Receipt {
    let sends = lines.map(|line| {
        from.send(WRITE.at(&name("b.example")), &line)
            .order_key("k")
    });
    from.outbox().send_all(sends).await.unwrap().pop().unwrap()
}

async fn answered(host: &Host, receipt: &Receipt) {
    host.outbox().answer::<Written>(receipt.id()).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_thousand_under_one_key_take_a_few_round_trips() {
    let diary = Diary::default();
    let ((a, b), started) = (pair(&far_apart(), &diary).await, Instant::now());
    answered(&a, &send_in_order(&a, (0..1000).map(line)).await).await;
    assert!(
        started.elapsed() < Duration::from_secs(1),
        "{:?}",
        started.elapsed()
    );
    assert_eq!((texts(&b).await, diary.runs()), (numbers(1000), 1000));
}

#[tokio::test(start_paused = true)]
async fn they_stay_in_order_and_quick_through_a_kill_at_each_end() {
    let (network, diary) = (far_apart(), Diary::default());
    let ((a, b), started) = (pair(&network, &diary).await, Instant::now());
    let slow = |n| Line {
        wait_before: (n % 100 == 0).then_some(Duration::from_millis(20)),
        ..line(n)
    };
    let last = send_in_order(&a, (0..1000).map(slow)).await;
    let restart = async |host: Host, after: usize| {
        while diary.runs() < after {
            sleep(Duration::from_millis(1)).await;
        }
        host.abort().await;
        sleep(Duration::from_millis(100)).await;
        network
            .start(host.name(), [diary.protocol()])
            .await
            .unwrap()
    };
    let (a, b) = (restart(a, 200).await, restart(b, 700).await);
    answered(&a, &last).await;
    assert!(
        started.elapsed() < Duration::from_secs(4),
        "{:?}",
        started.elapsed()
    );
    assert_eq!(texts(&b).await, numbers(1000));
}

#[tokio::test(start_paused = true)]
async fn a_failure_in_the_middle_holds_up_or_releases_the_rest_as_it_would_alone() {
    let diary = Diary::default();
    let (a, b) = pair(&far_apart(), &diary).await;
    diary.fail(&[("10", "no-thanks"), ("20", "unavailable")]);
    let last = send_in_order(&a, (0..30).map(line)).await;
    sleep(Duration::from_secs(20)).await;
    let mut expected = numbers(30);
    expected.remove(10);
    assert_eq!(texts(&b).await, expected[..19]);
    let attempts: Vec<_> = waiting(&a)
        .await
        .iter()
        .map(|entry| entry.attempts)
        .collect();
    assert!(
        attempts[0] == 1 && attempts[1] > 1 && attempts[2..] == [0; 9],
        "{attempts:?}"
    );
    diary.fail(&[]);
    answered(&a, &last).await;
    assert_eq!(texts(&b).await, expected);
}

#[tokio::test(start_paused = true)]
async fn slow_handlers_are_not_sent_their_messages_again() {
    let (network, diary) = (far_apart(), Diary::default());
    network
        .start("b.example", [diary.without_duplicate_check()])
        .await
        .unwrap();
    let a = network.start("a.example", []).await.unwrap();
    let slow = |n| Line {
        wait_before: Some(Duration::from_secs(4)),
        ..line(n)
    };
    answered(&a, &send_in_order(&a, (0..100).map(slow)).await).await;
    assert_eq!(diary.runs(), 100);
}

#[tokio::test(start_paused = true)]
async fn a_receiver_with_low_limits_gets_them_all() {
    let changes: [fn(&mut Limits); 3] = [
        |limits| limits.packet.payload_bytes = 2000,
        |limits| limits.packet.packet_bytes = 3000,
        |limits| limits.packet.payload_depth = 1,
    ];
    for change in changes {
        let (network, diary, mut limits) = (far_apart(), Diary::default(), Limits::default());
        change(&mut limits);
        let config =
            Config::new(name("b.example")).store(network.store("b.example").await.unwrap());
        let b = network
            .builder(config.limits(limits))
            .protocol(diary.protocol())
            .start()
            .await
            .unwrap();
        let a = network.start("a.example", []).await.unwrap();
        answered(&a, &send_in_order(&a, (0..100).map(line)).await).await;
        assert_eq!(texts(&b).await, numbers(100));
    }
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_does_not_know_runs_is_served_one_at_a_time() {
    let (network, diary) = (far_apart(), Diary::default());
    // Such a replica answers as this does, while the name's information says that runs are taken.
    let refuse = async |_: amorphos::Context, _: amorphos::Payload| {
        Err::<(), _>(amorphos::Failure::new("unknown-protocol", ""))
    };
    let runs = amorphos::Service::new("runs").action("run", refuse);
    let protocols = [
        diary.protocol(),
        amorphos::Protocol::new("amorphos-ordered", "1.0.0").service(runs),
    ];
    let b = network.start("b.example", protocols).await.unwrap();
    let a = network.start("a.example", []).await.unwrap();
    answered(&a, &send_in_order(&a, (0..50).map(line)).await).await;
    assert_eq!(
        (texts(&b).await, b.stats().actions[0].failures),
        (numbers(50), 1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_run_carries_nothing_past_the_checks_on_a_packet() {
    let (network, lab) = (Network::new(), Lab::new());
    let b = network.start("b.example", [lab.protocol()]).await.unwrap();
    network.start("a.example", []).await.unwrap();
    let message = |from, [protocol, service, action]: [&str; 3], payload| {
        json!({
            "sender": {"host": from, "protocol": protocol, "service": service}, "id": "1",
            "host": "b.example", "protocol": protocol, "service": service, "action": action, "payload": payload,
        })
    };
    let note = |from| message(from, ["lab", "bench", "note"], json!({"from": from}));
    let run = |inner| {
        message(
            "a.example",
            ["amorphos-ordered", "runs", "run"],
            json!({"messages": [inner]}),
        )
    };
    let packet = json!({"messages": [run(note("c.example")), run(run(note("a.example"))), run(note("a.example"))]});
    network
        .inject("a.example", "b.example", &packet.to_string())
        .await
        .unwrap();
    sleep(Duration::from_secs(1)).await;
    assert_eq!(lab.seen(), [json!({"from": "a.example"})]);
    assert_eq!(
        b.stats().refused,
        [
            ("invalid-payload".into(), 1),
            ("unknown-protocol".into(), 1)
        ]
        .into()
    );
}
