//! What a handler makes is what its reader gets.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use amorphos::middleware::Next;
use amorphos::testing::{Faults, Network};
use amorphos::{Context, ErrorKind, Failure, Payload, Protocol, Service};
use futures_util::{TryStreamExt, stream};
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::{A, Abacus, B, COUNT, ENDLESS, Pair, expect, last_error, open, wanted};
use crate::support::federation::{Federation, Over, name};
use crate::support::wait::until;

#[tokio::test]
async fn items_arrive_in_order_over_every_connection_protocol() {
    for over in [Over::PhoenixChannel, Over::HttpsJwt, Over::HttpsToken] {
        let hosts = Federation::new(over);
        let b = hosts.start(B, [Abacus::default().protocol()]).await;
        let a = hosts.start(A, []).await;
        for (reader, count, bytes) in [(&a, 5000, 200), (&a, 0, 0), (&a, 9, 500_000), (&b, 9, 0)] {
            let mut items = open(reader, wanted(count, bytes, "end")).await.unwrap();
            expect(&mut items, 0..count).await;
            assert!(items.next().await.is_none());
        }
        assert_eq!(a.stream_stats().items_read, 5009);
        until("all are closed", async || b.stream_stats().served == 0).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_lone_item_arrives_at_once_and_the_stream_may_then_be_quiet_for_hours() {
    let (pair, started) = (Pair::start().await, Instant::now());
    let mut items = pair.open(1, 0, "wait").await;
    expect(&mut items, 0..1).await;
    assert!(started.elapsed() < Duration::from_millis(100));
    let hours = Duration::from_secs(2 * 3600);
    assert!(timeout(hours, items.next()).await.is_err());
    assert_eq!(pair.abacus.alive(), 1);
    assert_eq!(
        pair.a.stats().calls.count,
        1,
        "pulls are not timed as calls"
    );
}

/// On simulated time, so this shows what the window allows, and not how fast the machine is.
#[tokio::test(start_paused = true)]
async fn the_window_fills_a_long_link() {
    let pair = Pair::start().await;
    let delay = Faults::default().delay(Duration::from_millis(100));
    pair.network.set_faults(A, B, delay);
    pair.network.set_faults(B, A, delay);
    let started = Instant::now();
    let mut items = pair.open(40_000, 237, "wait").await;
    expect(&mut items, 0..40_000).await;
    assert!(
        started.elapsed() < Duration::from_secs(3),
        "{:?}",
        started.elapsed()
    );
    assert!(pair.b.stats().messages_sent < 400);
    sleep(Duration::from_secs(3)).await;
    assert_eq!(pair.a.peers()[0].calls, 1, "a quiet stream has one pull");
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_stops_or_crawls_holds_the_handler_back_and_loses_nothing() {
    let pair = Pair::start().await;
    let mut items = pair.open(ENDLESS, 4000, "").await;
    expect(&mut items, 0..2000).await;
    sleep(Duration::from_secs(60)).await;
    let made = pair.abacus.made.load(SeqCst);
    assert!((made - 2000) * 4000 < 3 << 20, "{made}");
    sleep(Duration::from_secs(600)).await;
    assert_eq!(pair.abacus.made.load(SeqCst), made);
    for n in 2000..3000 {
        expect(&mut items, n..n + 1).await;
        sleep(Duration::from_millis(250)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_a_panic_or_too_large_an_item_comes_after_the_earlier_items() {
    let pair = Pair::start().await;
    for (then, code) in [
        ("fail", "no-beads"),
        ("panic", "internal"),
        ("grow", "too-large"),
    ] {
        let mut items = pair.open(700, 200, then).await;
        expect(&mut items, 0..700).await;
        assert_eq!(items.next().await.unwrap().unwrap_err().code(), Some(code));
        assert!(items.next().await.is_none());
    }
    let refused = open(&pair.a, wanted(0, 0, "refuse")).await.unwrap_err();
    assert_eq!(refused.code(), Some("no-beads"));
    assert_eq!(pair.abacus.alive(), 0);
}

fn echo() -> Protocol {
    let each = async |_: Context, request: Value| {
        let items = request["items"].as_array().unwrap().clone();
        Ok(stream::iter(items.into_iter().map(Ok)))
    };
    Protocol::new("cave", "1.0.0").service(Service::new("wall").streaming_action("each", each))
}

#[tokio::test(start_paused = true)]
async fn an_item_of_the_wrong_type_comes_as_an_error_after_the_earlier_items() {
    let host = amorphos::testing::host([echo()]).await.unwrap();
    let good = json!({"n": 0, "text": ""});
    for (odd, kind) in [
        (json!({}), ErrorKind::InvalidAnswer),
        (json!(7), ErrorKind::Failed),
    ] {
        let request = json!({"items": [good, odd, good]});
        let opening = host.stream("test.example/cave/wall/each", &request);
        let mut items = opening.await.unwrap();
        expect(&mut items, 0..1).await;
        assert_eq!(items.next().await.unwrap().unwrap_err().kind(), kind);
        assert!(items.next().await.is_none());
    }
}

#[tokio::test(start_paused = true)]
async fn using_an_action_in_the_wrong_way_names_the_right_command() {
    let (Pair { a, .. }, to) = (&Pair::start().await, COUNT.at(&name(B)));
    let called = a.call(to.clone(), &wanted(1, 0, "end")).await.unwrap_err();
    assert!(called.to_string().contains("`amorphos stream`"), "{called}");
    a.send(to, &wanted(1, 0, "end")).await.unwrap();
    until("it is a dead letter", async || a.stats().sends_dead == 1).await;
    let streamed = a.stream::<_, ()>("b.example/school/abacus/add", &()).await;
    assert!(
        streamed
            .unwrap_err()
            .to_string()
            .contains("`amorphos call`")
    );
    let unknown = a.stream::<_, ()>("b.example/opera/abacus/count", &()).await;
    assert!(
        unknown
            .unwrap_err()
            .to_string()
            .contains("no protocol \"opera\"")
    );
}

#[tokio::test(start_paused = true)]
async fn guards_middleware_and_descriptions_see_an_action_like_any_other() {
    let (network, abacus) = (Network::new(), Abacus::default());
    let service = (abacus.service())
        .guard(amorphos::guard::allow(
            [A.parse().unwrap()].into_iter().collect(),
        ))
        .middleware(async |cx: Context<Abacus>, next: Next| {
            assert_eq!(cx.request().to().action(), "count");
            match cx.sender().service() {
                "cache" => Payload::new(&json!({"n": 7, "text": ""})),
                "late" => next.run().await.and(Err(Failure::new("too-late", ""))),
                _ => next.run().await,
            }
        });
    let school = Protocol::new("school", "1.0.0").service(service);
    let b = network.start(B, [school]).await.unwrap();
    let a = network.start(A, []).await.unwrap();
    let c = network.start("c.example", []).await.unwrap();

    let refused = open(&c, wanted(1, 0, "end")).await.unwrap_err();
    assert_eq!(refused.code(), Some("forbidden"));
    let from = |service| {
        a.stream(COUNT.at(b.name()), &wanted(1, 0, "fail"))
            .from_service(service)
    };
    let mut cached = from("cache").await.unwrap();
    expect(&mut cached, 7..8).await;
    assert!(cached.next().await.is_none());
    assert_eq!(from("late").await.unwrap_err().code(), Some("too-late"));
    assert_eq!(abacus.alive(), 0);
    let error = last_error(&mut from("desk").await.unwrap()).await;
    assert_eq!(error.code(), Some("no-beads"));

    let description = a.describe(b.name(), None).await.unwrap();
    let actions = Vec::from_iter(description.actions().map(|(.., action)| action));
    assert!(!actions[0].streaming && actions[1].streaming);
    assert!(actions[1].answer.as_ref().unwrap()["properties"]["n"].is_object());
    assert_eq!(
        c.describe(b.name(), None).await.unwrap().actions().count(),
        0
    );
}

#[tokio::test(start_paused = true)]
async fn a_handler_can_pass_on_another_stream_and_is_cancelled_only_when_its_reader_goes() {
    let (pair, cancelled) = (Pair::start().await, Arc::new(Notify::new()));
    let pass_on = async |cx: Context<Arc<Notify>>, (): ()| {
        let items = cx.stream(COUNT.at(&name(B)), &wanted(1, 0, "wait")).await?;
        tokio::spawn(async move {
            cx.cancelled().await;
            cx.state().notify_one();
        });
        Ok(items.map_err(Failure::from))
    };
    let relay = Service::with_state("relay", cancelled.clone()).streaming_action("on", pass_on);
    let relay = Protocol::new("school", "1.0.0").service(relay);
    pair.network.start("c.example", [relay]).await.unwrap();
    let mut items = pair
        .a
        .stream("c.example/school/relay/on", &())
        .await
        .unwrap();
    expect(&mut items, 0..1).await;
    let cancelled_within = |seconds| timeout(Duration::from_secs(seconds), cancelled.notified());
    assert!(cancelled_within(600).await.is_err());
    drop(items);
    cancelled_within(1).await.unwrap();
    pair.abacus.until_dropped().await;
}
