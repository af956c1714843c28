//! The limit `requests-per-second`, on simulated time.

use std::sync::Arc;
use std::time::Duration;

use amorphos::testing::Network;
use amorphos::{Config, Failure, Host, Limits, Request};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::diary::{Diary, WRITE, drained, line, send_many, texts};
use crate::support::federation::name;
use crate::support::lab::Lab;

const SECOND: Duration = Duration::from_secs(1);

async fn limited(network: &Network, rate: u32) -> Host {
    let mut limits = Limits::default();
    limits.requests_per_second = Some(rate);
    let store = network.store("b.example").await.unwrap();
    let builder = network.builder(Config::new(name("b.example")).store(store).limits(limits));
    let builder = builder
        .protocol(Diary::default().protocol())
        .protocol(Lab::new().protocol());
    builder.start().await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_call_past_the_limit_is_overloaded_and_other_hosts_are_served() {
    let network = Network::new();
    let b = limited(&network, 5).await;
    let echo = async |from: &Host| from.call::<_, ()>("b.example/lab/bench/echo", &()).await;
    for peer in ["a.example", "c.example"] {
        let peer = network.start(peer, []).await.unwrap();
        for _ in 0..5 {
            echo(&peer).await.unwrap();
        }
        let error = echo(&peer).await.unwrap_err();
        assert_eq!(error.code(), Some("overloaded"));
        assert!(
            error.to_string().contains("requests-per-second of 5"),
            "{error}"
        );
    }
    for _ in 0..20 {
        echo(&b).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_durable_sender_slows_to_the_limit_and_loses_nothing() {
    for (rate, count, is_ordered) in [
        (1, 40, false),
        (2, 80, true),
        (50, 1000, false),
        (50, 1000, true),
    ] {
        let network = Network::new();
        let (a, b) = (
            network.start("a.example", []).await.unwrap(),
            limited(&network, rate).await,
        );
        let sends = (0..count).map(|n| match a.send(WRITE.at(b.name()), &line(n)) {
            sending if is_ordered => sending.order_key("k"),
            sending => sending,
        });
        a.outbox().send_all(sends).await.unwrap();
        let pace = f64::from(count) / drained(&a).await.as_secs_f64() / f64::from(rate);
        let case = format!(
            "{rate} a second, ordered {is_ordered}: {pace}, {:?}",
            b.stats().refused
        );
        assert!((0.6..1.1).contains(&pace), "{case}");

        let mut written: Vec<u32> = texts(&b)
            .await
            .iter()
            .map(|text| text.parse().unwrap())
            .collect();
        if !is_ordered {
            written.sort_unstable();
        }
        assert_eq!(written, Vec::from_iter(0..count), "{case}");
    }
}

/// Queues 600 sends, and counts the calls that fail while those drain.
async fn calls_lost_beside_a_backlog(
    network: &Network,
    b: &Host,
    between_calls: Duration,
) -> usize {
    let a = network.start("a.example", []).await.unwrap();
    send_many(&a, b, 600).await;
    let (started, mut lost) = (Instant::now(), 0);
    while a.stats().sends_answered < 600 {
        sleep(between_calls).await;
        let call = a.call::<_, ()>("b.example/lab/bench/echo", &());
        lost += usize::from(call.await.is_err());
        assert!(started.elapsed() < 300 * SECOND, "the backlog is stuck");
    }
    lost
}

#[tokio::test(start_paused = true)]
async fn calls_pass_beside_a_backlog() {
    for between_calls in [SECOND, SECOND / 4] {
        let network = Network::new();
        let b = limited(&network, 10).await;
        assert_eq!(
            calls_lost_beside_a_backlog(&network, &b, between_calls).await,
            0
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_backlog_leaves_room_for_calls_at_a_peer_that_keeps_none() {
    // The limit as earlier releases have it, with one allowance for calls and sends.
    let whole_at = Arc::new(Mutex::new(Instant::now()));
    let limit = move |_: &Request| {
        let (mut whole_at, now) = (whole_at.lock(), Instant::now());
        let next = now.max(*whole_at) + SECOND / 10;
        if next > now + SECOND {
            let reason = "the limit requests-per-second of 10 is reached for a.example";
            return Err(Failure::overloaded(reason));
        }
        *whole_at = next;
        Ok(())
    };
    let protocols = [Diary::default().protocol(), Lab::new().protocol()];
    let protocols = protocols.map(|protocol| protocol.guard(limit.clone()));
    let network = Network::new();
    let b = network.start("b.example", protocols).await.unwrap();
    assert_eq!(
        calls_lost_beside_a_backlog(&network, &b, SECOND * 2 / 3).await,
        0
    );
}
