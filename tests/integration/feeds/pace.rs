//! A follower of many topics, and a publisher that takes few requests.

use std::time::Duration;

use amorphos::testing::Network;
use amorphos::{Config, Feed, Limits};
use serde_json::Value;
use tokio::time::sleep;

use super::blog::{POSTS, follower, publish, publisher, seen};
use crate::support::federation::name;
use crate::support::lab::Lab;

const TOPICS: u64 = 3000;

#[tokio::test(start_paused = true)]
async fn a_follower_keeps_to_the_publishers_pace_and_then_goes_quiet() {
    let (network, mut limits) = (Network::new(), Limits::default());
    limits.requests_per_second = Some(50);
    let config = Config::new(name("b.example")).store(network.store("b.example").await.unwrap());
    let b = network
        .builder(config.limits(limits))
        .protocol(publisher(Feed::new("posts")))
        .protocol(Lab::new().protocol());
    let b = b.start().await.unwrap();
    let a = network.start("a.example", [follower()]).await.unwrap();
    let mut transaction = a.store().await.unwrap().begin().await.unwrap();
    for topic in 0..TOPICS {
        let following = a.follow(POSTS).topic(topic.to_string()).from_start();
        following.within(&mut transaction).await.unwrap();
    }
    transaction.commit().await.unwrap();

    // Each new follow needs one read, so the publisher has a minute's work.
    let mut failed_calls = 0;
    for _ in 0..120 {
        sleep(Duration::from_millis(1013)).await;
        let call = a.call::<_, Value>("b.example/lab/bench/echo", &());
        failed_calls += u32::from(call.await.is_err());
        let sent = a.stats().messages_sent;
        assert!(sent < TOPICS * 5 / 4, "{sent} requests");
    }
    assert!(failed_calls < 12, "{failed_calls} calls failed");
    assert_eq!(a.feeds().followed().await.unwrap()[0].retrying, 0);

    let sent = a.stats().messages_sent;
    sleep(Duration::from_secs(300)).await;
    assert!(a.stats().messages_sent - sent <= 3 * 11);
    publish(&b, "7", "p", 1..=1).await;
    assert_eq!(seen(&a, "7", 1).await, ["1 p1"]);
}
