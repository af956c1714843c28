//! The limit `requests-per-second`, on simulated time.

use amorphos::testing::Network;
use amorphos::{Config, Host, Limits};

use super::diary::{Diary, WRITE, drained, line, texts};
use crate::support::federation::name;
use crate::support::lab::Lab;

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
