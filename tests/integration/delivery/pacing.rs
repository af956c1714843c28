//! When messages are sent and forgotten, on simulated time.

use std::time::Duration;

use amorphos::outbox::{Filter, Status};
use amorphos::store::sql;
use amorphos::testing::{Faults, Network};
use amorphos::wire::DropReason;
use amorphos::{Config, Context, ErrorKind, Failure, Limits, Protocol, Service};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::diary::{Diary, Line, WRITE, Written, drained, line, pair, send_many, texts, waiting};
use crate::support::federation::name;

const DAY: Duration = Duration::from_secs(86_400);

#[tokio::test(start_paused = true)]
async fn a_distant_peer_gets_hundreds_of_messages_per_round_trip() {
    let (network, diary) = (Network::new(), Diary::default());
    let (a, b) = pair(&network, &diary).await;
    let far = Faults::default().delay(Duration::from_millis(500));
    network.set_faults(a.name(), b.name(), far);
    network.set_faults(b.name(), a.name(), far);
    send_many(&a, &b, 2000).await;
    assert!(drained(&a).await < Duration::from_secs(5));
    assert_eq!(diary.runs(), 2000);
}

#[tokio::test(start_paused = true)]
async fn failures_that_happen_together_are_one_step_of_back_off() {
    let (network, diary) = (Network::new(), Diary::default());
    let (a, b) = pair(&network, &diary).await;
    network.cut(a.name(), b.name());
    send_many(&a, &b, 500).await;
    sleep(Duration::from_millis(300)).await;
    assert!(waiting(&a).await.iter().all(|entry| entry.attempts == 1));
    network.mend(a.name(), b.name());
    assert!(drained(&a).await < Duration::from_millis(1100));
}

#[tokio::test(start_paused = true)]
async fn a_dead_peer_is_probed_lightly_for_ever_and_its_backlog_stays_on_disk() {
    let (network, diary) = (Network::new(), Diary::default());
    let (a, b) = pair(&network, &diary).await;
    network.set_faults(a.name(), b.name(), Faults::default().loss(1.0));
    send_many(&a, &b, 2000).await;
    sleep(Duration::from_secs(3600)).await;
    let attempts: Vec<_> = waiting(&a)
        .await
        .iter()
        .map(|entry| entry.attempts)
        .collect();
    assert!((40..90).contains(&attempts[0]), "{}", attempts[0]);
    assert_eq!(
        attempts.iter().filter(|attempts| **attempts > 1).count(),
        16
    );
    assert_eq!(
        attempts.iter().filter(|attempts| **attempts == 0).count(),
        2000 - 768
    );

    network.set_faults(a.name(), b.name(), Faults::default());
    assert!(drained(&a).await < Duration::from_secs(90));
    assert_eq!(texts(&b).await.len(), 2000);
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_is_heard_from_gets_its_messages_at_once() {
    let (network, diary) = (Network::new(), Diary::default());
    let (a, b) = pair(&network, &diary).await;
    network.cut(a.name(), b.name());
    send_many(&a, &b, 50).await;
    sleep(Duration::from_secs(3600)).await;
    let before = waiting(&a).await[0].attempts;
    while waiting(&a).await[0].attempts == before {
        sleep(Duration::from_secs(1)).await;
    }
    sleep(Duration::from_secs(2)).await;
    network.mend(a.name(), b.name());
    b.call::<_, ()>("a.example/lab/bench/echo", &())
        .await
        .unwrap();
    assert!(drained(&a).await < Duration::from_secs(1));
}

#[tokio::test(start_paused = true)]
async fn an_overloaded_peer_is_sent_less_at_a_time_and_gets_everything() {
    let (network, diary, mut limits) = (Network::new(), Diary::default(), Limits::default());
    limits.running_per_peer = 20;
    let config = Config::new(name("b.example"))
        .store(network.store("b.example").await.unwrap())
        .limits(limits);
    let b = network
        .builder(config)
        .protocol(diary.protocol())
        .start()
        .await
        .unwrap();
    let a = network.start("a.example", []).await.unwrap();
    send_many(&a, &b, 1000).await;
    drained(&a).await;
    assert_eq!(diary.runs(), 1000);
    assert!(
        b.stats().refused["overloaded"] < 5000,
        "{:?}",
        b.stats().refused
    );
}

#[tokio::test(start_paused = true)]
async fn a_service_that_is_down_does_not_slow_the_others_of_its_host() {
    let (network, diary) = (Network::new(), Diary::default());
    let down = Service::new("shop").action("buy", async |_: Context, (): ()| {
        Err::<(), _>(Failure::unavailable("closed"))
    });
    let protocols = [
        diary.protocol(),
        Protocol::new("mall", "1.0.0").service(down),
    ];
    let b = network.start("b.example", protocols).await.unwrap();
    let a = network.start("a.example", []).await.unwrap();
    let stuck = (0..2000).map(|_| a.send("b.example/mall/shop/buy", &()));
    a.outbox().send_all(stuck).await.unwrap();
    sleep(Duration::from_secs(3)).await;
    let started = Instant::now();
    let receipt = a.send(WRITE.at(b.name()), &line(1)).await.unwrap();
    a.outbox().answer::<Written>(receipt.id()).await.unwrap();
    assert!(
        started.elapsed() < Duration::from_secs(1),
        "{:?}",
        started.elapsed()
    );
}

#[tokio::test(start_paused = true)]
async fn a_dead_letter_keeps_its_failure_past_seven_days() {
    let (a, _b) = pair(&Network::new(), &Diary::default()).await;
    let receipt = a.send("b.example/lab/bench/fail", &()).await.unwrap();
    for _ in 0..2 {
        let error = a.outbox().answer::<()>(receipt.id()).await.unwrap_err();
        assert_eq!(error.code(), Some("out-of-stock"));
        tokio::time::advance(8 * DAY).await;
        sleep(Duration::from_secs(700)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn three_days_without_an_answer_make_a_dead_letter() {
    let a = Network::new().start("a.example", []).await.unwrap();
    let (receipt, sent) = (
        a.send(WRITE.at(&name("gone.example")), &line(1))
            .await
            .unwrap(),
        Instant::now(),
    );
    // In one leap, since three days of probes would be slow to simulate.
    tokio::time::advance(3 * DAY - Duration::from_secs(600)).await;
    let error = a
        .outbox()
        .answer::<Written>(receipt.id())
        .await
        .unwrap_err();
    assert!(
        error.to_string().contains(
            "not answered in time; the last error was: gone.example is not on this network"
        ),
        "{error}"
    );
    assert!(
        sent.elapsed().abs_diff(3 * DAY) < Duration::from_secs(180),
        "{:?}",
        sent.elapsed()
    );
}

#[tokio::test(start_paused = true)]
async fn answers_are_kept_for_seven_days_and_then_pruned() {
    let (network, diary) = (Network::new(), Diary::default());
    let (a, b) = pair(&network, &diary).await;
    let receipt = a.send(WRITE.at(b.name()), &line(1)).await.unwrap();
    a.outbox().answer::<Written>(receipt.id()).await.unwrap();
    for (wait, kept) in [
        (7 * DAY - Duration::from_secs(3600), true),
        (Duration::from_secs(7200), false),
    ] {
        tokio::time::advance(wait).await;
        sleep(Duration::from_secs(700)).await;
        let stored = b
            .store()
            .await
            .unwrap()
            .fetch_all(sql("SELECT id FROM amorphos_answers"))
            .await
            .unwrap();
        assert_eq!(
            (
                stored.len() == 1,
                a.outbox().status(receipt.id()).await.unwrap() != Status::Unknown
            ),
            (kept, kept)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_handler_does_not_keep_the_write_lock() {
    let (network, diary) = (Network::new(), Diary::default());
    let (a, b) = pair(&network, &diary).await;
    let long = Some(Duration::from_secs(8));
    for (slow, outcome, held) in [
        (
            Line {
                wait_before: long,
                ..line("before")
            },
            None,
            Duration::ZERO,
        ),
        (
            Line {
                wait_after: long,
                ..line("after")
            },
            Some("unavailable"),
            Duration::from_secs(3),
        ),
    ] {
        let quick = async {
            sleep(Duration::from_millis(100)).await;
            a.call(WRITE.at(b.name()), &line("quick"))
                .timeout(held + Duration::from_millis(50))
                .await
                .unwrap();
        };
        let (slow, ()) = tokio::join!(a.call(WRITE.at(b.name()), &slow).into_future(), quick);
        assert_eq!(
            slow.err()
                .as_ref()
                .and_then(|error| error.failure())
                .map(Failure::code),
            outcome
        );
    }
    assert_eq!(texts(&b).await, ["quick", "before", "quick"]);
}

#[tokio::test(start_paused = true)]
async fn a_send_that_cannot_be_stored_says_so_and_stores_nothing() {
    let (network, to) = (Network::new(), name("b.example"));
    let bare = network
        .builder(Config::new(name("c.example")))
        .start()
        .await
        .unwrap();
    assert!(
        bare.send(WRITE.at(&to), &line(1))
            .await
            .unwrap_err()
            .to_string()
            .contains("data_dir")
    );

    let no_secrets =
        |request: &amorphos::Request| match request.payload().as_str().contains("secret") {
            true => Err(Failure::invalid_payload("not to be stored")),
            false => Ok(()),
        };
    let a = network
        .start(
            "a.example",
            [Protocol::new("diary", "1.0.0").outbox_guard(no_secrets)],
        )
        .await
        .unwrap();
    let batch = ["plain", "secret"].map(|text| a.send(WRITE.at(&to), &line(text)));
    assert_eq!(
        a.outbox().send_all(batch).await.unwrap_err().to_string(),
        "not to be stored"
    );
    let keyed = async |bytes: usize| {
        a.send(WRITE.at(&to), &line(1))
            .order_key("k".repeat(bytes))
            .await
    };
    assert_eq!(keyed(513).await.unwrap_err().kind(), ErrorKind::TooLarge);
    assert!(waiting(&a).await.is_empty());
    keyed(512).await.unwrap();
    a.store().await.unwrap().close().await;
    assert_eq!(keyed(1).await.unwrap_err().kind(), ErrorKind::Unavailable);
}

#[tokio::test(start_paused = true)]
async fn a_failure_worth_a_retry_is_not_stored_even_when_it_is_passed_on_raw() {
    let answers = parking_lot::Mutex::new(vec![
        json!({"run": 2}),
        json!({"error-code": "unavailable"}),
    ]);
    let pages = Service::with_state("pages", answers).durable_action(
        "write",
        async |cx: Context<_>, (): ()| {
            let apart = cx
                .host()
                .outbox()
                .send_all([cx.send(WRITE.at(cx.sender().host()), &line(1))])
                .await;
            assert_eq!(apart.unwrap_err().kind(), ErrorKind::Invalid);
            Ok(parking_lot::Mutex::<Vec<_>>::lock(cx.state()).pop())
        },
    );
    let a = Network::new()
        .start(
            "a.example",
            [Protocol::new("diary", "1.0.0").service(pages)],
        )
        .await
        .unwrap();
    let receipt = a.send(WRITE.at(a.name()), &line(1)).await.unwrap();
    assert_eq!(
        a.outbox().answer::<Written>(receipt.id()).await.unwrap(),
        Written { run: 2 }
    );
    assert!(
        a.outbox()
            .answer::<Written>("pruned long ago")
            .await
            .unwrap_err()
            .may_have_been_delivered()
    );
}

#[tokio::test(start_paused = true)]
async fn an_answer_to_an_id_longer_than_ours_is_dropped_at_once() {
    let network = Network::new();
    let a = network.start("a.example", []).await.unwrap();
    let answer = json!({
        "sender": {"host": "b.example", "protocol": "diary", "service": "pages"}, "id": "1",
        "reply-to": format!("s{}", "0".repeat(100_000)), "host": "a.example", "payload": {},
    });
    network
        .inject(
            "b.example",
            "a.example",
            &json!({"messages": [answer]}).to_string(),
        )
        .await
        .unwrap();
    assert_eq!(
        a.stats().dropped,
        [(DropReason::UnexpectedAnswer, 1)].into()
    );
}

#[tokio::test(start_paused = true)]
async fn a_message_dropped_while_it_waits_for_a_link_never_leaves() {
    let (network, diary) = (Network::new(), Diary::default());
    let (a, b) = pair(&network, &diary).await;
    let send = async |text| a.send(WRITE.at(b.name()), &line(text)).await.unwrap();
    send("first").await;
    drained(&a).await;

    network.cut(a.name(), b.name());
    sleep(Duration::from_millis(1)).await;
    let (dropped, kept) = (send("dropped").await, send("kept").await);
    // Shorter than the pause before the next dial.
    sleep(Duration::from_millis(1)).await;
    assert!(a.peers()[0].queued_bytes > 0);
    let filter = Filter::all().id(dropped.id());
    assert_eq!(a.outbox().discard(&filter).await.unwrap(), 1);

    network.mend(a.name(), b.name());
    a.outbox().answer::<Written>(kept.id()).await.unwrap();
    assert_eq!(texts(&b).await, ["first", "kept"]);
}

#[tokio::test(start_paused = true)]
async fn a_delayed_send_waits_through_a_restart_and_a_retry_and_holds_up_its_key() {
    let (network, diary) = (Network::new(), Diary::default());
    let (a, b) = pair(&network, &diary).await;
    let send = |text| a.send(WRITE.at(b.name()), &line(text));
    // Longer than a message is tried for.
    let sends = [
        send("first").order_key("k"),
        send("late").order_key("k").after(4 * DAY),
        send("beside"),
    ];
    let delayed = a.outbox().send_all(sends).await.unwrap().remove(1);
    sleep(Duration::from_secs(5)).await;
    let behind = send("behind").order_key("k").await.unwrap();
    a.abort().await;

    let a = network.start("a.example", []).await.unwrap();
    a.outbox().retry(&Filter::all()).await.unwrap();
    tokio::time::advance(4 * DAY - Duration::from_secs(600)).await;
    sleep(Duration::from_secs(300)).await;
    assert_eq!(texts(&b).await.len(), 2);
    assert!(
        a.outbox()
            .show(delayed.id())
            .await
            .unwrap()
            .unwrap()
            .delayed_until
            .is_some()
    );
    a.outbox().answer::<Written>(behind.id()).await.unwrap();
    assert_eq!(texts(&b).await[2..], ["late", "behind"]);
}

#[tokio::test(start_paused = true)]
async fn an_idempotency_key_is_kept_for_seven_days() {
    let (a, b) = pair(&Network::new(), &Diary::default()).await;
    let send = async || {
        a.send(WRITE.at(b.name()), &line(1))
            .idempotency_key("k")
            .await
            .unwrap()
    };
    let first = send().await;
    drained(&a).await;
    for (wait, is_kept) in [
        (7 * DAY - Duration::from_secs(3600), true),
        (Duration::from_secs(7200), false),
    ] {
        tokio::time::advance(wait).await;
        sleep(Duration::from_secs(700)).await;
        assert_eq!(send().await == first, is_kept);
    }
}

#[tokio::test(start_paused = true)]
async fn a_crowd_of_peers_that_are_down_is_probed_by_dials_and_one_that_returns_is_served() {
    let (network, diary) = (Network::new(), Diary::default());
    let (a, b) = pair(&network, &diary).await;
    network.cut(a.name(), b.name());
    let crowd = (0..1000).map(|n| name(&format!("down{n}.example")));
    let sends = crowd
        .chain([b.name().clone()])
        .map(|peer| a.send(WRITE.at(&peer), &line(1)));
    a.outbox().send_all(sends).await.unwrap();
    sleep(Duration::from_secs(130)).await;
    // Each has had seven probes by now.
    let all = a.outbox().list(&Filter::all(), 2000).await.unwrap();
    let attempts: u64 = all.iter().map(|entry| entry.attempts).sum();
    assert!((1001..3000).contains(&attempts), "{attempts}");

    network.mend(a.name(), b.name());
    sleep(Duration::from_secs(76)).await;
    assert_eq!(diary.runs(), 1);
}
