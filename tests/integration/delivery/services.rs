//! Services that hang, fail or refuse for a while, on simulated time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use amorphos::testing::Network;
use amorphos::{Context, Failure, Host, Protocol, Service};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::diary::{Diary, WRITE, Written, line, send_many, texts, waiting};
use crate::support::lab::Lab;

const SECOND: Duration = Duration::from_secs(1);

async fn send_all(from: &Host, to: &str, count: usize) {
    from.outbox()
        .send_all((0..count).map(|_| from.send(to, &())))
        .await
        .unwrap();
}

/// Waits until only dead letters are left, and counts them.
async fn dead_letters(host: &Host) -> u64 {
    for _ in 0..600 {
        let stats = host.stats();
        if stats.sends_answered + stats.sends_dead == stats.sends_stored {
            return stats.sends_dead;
        }
        sleep(SECOND).await;
    }
    panic!("{:?}", waiting(host).await.last());
}

#[tokio::test(start_paused = true)]
async fn sends_to_other_services_pass_one_that_hangs() {
    let (network, diary) = (Network::new(), Diary::default());
    let b = network
        .start("b.example", [diary.protocol(), Lab::new().protocol()])
        .await
        .unwrap();
    let a = network.start("a.example", []).await.unwrap();
    send_all(&a, "b.example/lab/bench/hold", 1000).await;
    for wait in [1, 12, 30, 100, 150] {
        sleep(wait * SECOND).await;
        let started = Instant::now();
        let receipt = a.send(WRITE.at(b.name()), &line(wait)).await.unwrap();
        a.outbox().answer::<Written>(receipt.id()).await.unwrap();
        assert!(started.elapsed() < SECOND, "{:?}", started.elapsed());
    }
}

#[tokio::test(start_paused = true)]
async fn a_service_that_is_down_is_only_probed_and_gets_everything_when_it_is_back() {
    let (runs, is_open) = (
        Arc::new(AtomicUsize::new(0)),
        Arc::new(AtomicBool::new(false)),
    );
    let shop = Service::with_state("shop", (runs.clone(), is_open.clone())).action(
        "buy",
        async |cx: Context<(Arc<AtomicUsize>, Arc<AtomicBool>)>, (): ()| {
            cx.state().0.fetch_add(1, Relaxed);
            let is_open = cx.state().1.load(Relaxed);
            is_open
                .then_some(())
                .ok_or_else(|| Failure::unavailable("closed"))
        },
    );
    let network = Network::new();
    network
        .start("b.example", [Protocol::new("mall", "1.0.0").service(shop)])
        .await
        .unwrap();
    let a = network.start("a.example", []).await.unwrap();
    send_all(&a, "b.example/mall/shop/buy", 3000).await;
    sleep(60 * SECOND).await;
    assert!(runs.load(Relaxed) < 768 + 16 * 12, "{runs:?}");
    is_open.store(true, Relaxed);
    assert_eq!(dead_letters(&a).await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_short_mistake_in_an_allow_list_costs_a_few_of_a_backlog() {
    for (code, key) in [
        ("forbidden", None),
        ("unknown-service", None),
        ("forbidden", Some("k")),
    ] {
        let (network, diary) = (Network::new(), Diary::default());
        let mended = Instant::now() + 3 * SECOND;
        let guarded = diary
            .protocol()
            .guard(move |_| match Instant::now() < mended {
                true => Err(Failure::new(code, "by mistake")),
                false => Ok(()),
            });
        let b = network.start("b.example", [guarded]).await.unwrap();
        let a = network.start("a.example", []).await.unwrap();
        let send = |n| {
            key.into_iter()
                .fold(a.send(WRITE.at(b.name()), &line(n)), |send, key| {
                    send.order_key(key)
                })
        };
        a.outbox().send_all((0..1000).map(send)).await.unwrap();
        assert_eq!(
            (dead_letters(&a).await, texts(&b).await.len()),
            (3, 997),
            "{code} {key:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_mistake_in_an_allow_list_costs_a_trickle_no_more_than_a_backlog() {
    for (code, gap) in [
        ("forbidden", 1),
        ("forbidden", 600),
        ("unknown-service", 30),
    ] {
        let (network, mended) = (Network::new(), Instant::now() + 10 * gap * SECOND);
        let guarded = Diary::default()
            .protocol()
            .guard(move |_| match Instant::now() < mended {
                true => Err(Failure::new(code, "by mistake")),
                false => Ok(()),
            });
        let b = network.start("b.example", [guarded]).await.unwrap();
        let a = network.start("a.example", []).await.unwrap();
        for n in 0..10 {
            a.send(WRITE.at(b.name()), &line(n)).await.unwrap();
            sleep(gap * SECOND).await;
        }
        let outcome = (dead_letters(&a).await, texts(&b).await.len());
        assert_eq!(outcome, (3, 7), "{code}, one every {gap} s");
    }
}

#[tokio::test(start_paused = true)]
async fn messages_that_are_refused_on_their_merits_end_while_others_pass() {
    let (network, diary) = (Network::new(), Diary::default());
    let refused: Vec<_> = (0..20).map(|n| n.to_string()).collect();
    diary.fail(
        &refused
            .iter()
            .map(|text| (text.as_str(), "forbidden"))
            .collect::<Vec<_>>(),
    );
    let b = network
        .start("b.example", [diary.protocol()])
        .await
        .unwrap();
    let a = network.start("a.example", []).await.unwrap();
    send_many(&a, &b, 1000).await;
    assert_eq!((dead_letters(&a).await, texts(&b).await.len()), (20, 980));
}

#[tokio::test(start_paused = true)]
async fn refusals_count_for_their_own_service_within_an_order_key() {
    let (network, lab, mended) = (Network::new(), Lab::new(), Instant::now() + 3 * SECOND);
    let guarded = Diary::default()
        .protocol()
        .guard(move |_| match Instant::now() < mended {
            true => Err(Failure::forbidden("by mistake")),
            false => Ok(()),
        });
    let b = network
        .start("b.example", [guarded, lab.protocol()])
        .await
        .unwrap();
    let a = network.start("a.example", []).await.unwrap();
    let pair = |n| {
        [
            a.send("b.example/lab/bench/note", &()),
            a.send(WRITE.at(b.name()), &line(n)),
        ]
    };
    a.outbox()
        .send_all((0..50).flat_map(pair).map(|send| send.order_key("k")))
        .await
        .unwrap();
    assert_eq!((dead_letters(&a).await, lab.seen().len()), (3, 50));
}

#[tokio::test(start_paused = true)]
async fn a_large_message_that_hangs_does_not_starve_its_service() {
    // Whether its own back-off or its service's ends first is left to chance.
    for _ in 0..12 {
        let (network, lab) = (Network::new(), Lab::new());
        network.start("b.example", [lab.protocol()]).await.unwrap();
        let a = network.start("a.example", []).await.unwrap();
        a.send(
            "b.example/lab/bench/hold",
            &json!({"text": "x".repeat(300_000)}),
        )
        .await
        .unwrap();
        send_all(&a, "b.example/lab/bench/echo", 10).await;
        sleep(60 * SECOND).await;
        assert_eq!(a.stats().sends_answered, 10);
        a.abort().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_repeats_an_idempotency_key_gets_one_receipt() {
    let twice = Service::new("desk").durable_action("twice", async |cx: Context, (): ()| {
        let send = || {
            cx.send(WRITE.at(cx.sender().host()), &line(1))
                .idempotency_key("k")
        };
        Ok(json!({"ids": [send().await?.id(), send().await?.id()]}))
    });
    let protocols = [
        Diary::default().protocol(),
        Protocol::new("office", "1.0.0").service(twice),
    ];
    let a = Network::new().start("a.example", protocols).await.unwrap();
    let call = async || {
        a.call::<_, serde_json::Value>("a.example/office/desk/twice", &())
            .await
            .unwrap()
    };
    let first = call().await;
    assert_eq!(
        (&first["ids"][0], &first),
        (&first["ids"][1], &call().await)
    );
    a.outbox()
        .answer::<Written>(first["ids"][0].as_str().unwrap())
        .await
        .unwrap();
    assert_eq!(texts(&a).await, ["1"]);
}

#[tokio::test(start_paused = true)]
async fn a_call_that_waits_for_a_host_ends_when_that_is_blocked() {
    let (network, lab) = (Network::new(), Lab::new());
    network.start("b.example", [lab.protocol()]).await.unwrap();
    let a = network.start("a.example", []).await.unwrap();
    let block = async {
        sleep(SECOND).await;
        a.blocks()
            .add([("b.example".parse().unwrap(), None)])
            .await
            .unwrap();
    };
    let (outcome, ()) = tokio::join!(a.call::<_, ()>("b.example/lab/bench/hold", &()), block);
    let error = outcome.unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_been_delivered()),
        (amorphos::ErrorKind::NotAllowed, true)
    );
}
