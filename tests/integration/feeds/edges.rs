//! Follows that begin, end or fail at an awkward moment, on paused time.

use std::time::Duration;

use amorphos::feeds::FollowState::{Retrying, Stopped};
use amorphos::store::{Schema, sql};
use amorphos::testing::{Faults, Network};
use amorphos::{Config, Context, Event, Feed, HostList, Limits, Payload, Protocol};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::blog::{POSTS, becomes, follower, lines, publish, publisher, seen};
use super::memory::pair;
use crate::support::federation::name;
use crate::support::wait::until;

const TABLES: Schema = Schema::new(
    "blog",
    &["CREATE TABLE seen (place BIGSERIAL PRIMARY KEY, topic TEXT, line TEXT UNIQUE)"],
);

fn note(line: impl ToString) -> amorphos::store::Query {
    sql("INSERT INTO seen (topic, line) VALUES ('', $1)").bind(line.to_string())
}

#[tokio::test(start_paused = true)]
async fn a_handler_may_begin_a_transaction_of_its_own_after_an_event_that_wrote_nothing() {
    let blog =
        publisher(Feed::new("copies")).on_event("posts", async |cx: Context, event: Event| {
            if event.number == 2 {
                cx.host().publish("copies", "", &()).await?;
            }
            Ok(())
        });
    let (a, b) = pair(&Network::new(), blog, Feed::new("posts")).await;
    publish(&b, "", "p", 1..=3).await;
    a.follow(POSTS).from_start().await.unwrap();
    until("all are handled", async || a.feeds().stats().handled == 3).await;
    assert_eq!(a.feeds().stats().published, 1);
}

#[tokio::test(start_paused = true)]
async fn a_commit_that_fails_is_blamed_on_the_event_that_spoilt_it() {
    let handler = async |cx: Context, event: Event| {
        _ = cx
            .transaction()
            .await?
            .execute(note(event.number.min(6)))
            .await;
        Ok(())
    };
    let blog = Protocol::new("blog", "1.0.0").schema(TABLES);
    let (a, b) = pair(
        &Network::new(),
        blog.on_event("posts", handler),
        Feed::new("posts"),
    )
    .await;
    publish(&b, "", "p", 1..=7).await;
    a.follow(POSTS).from_start().await.unwrap();
    assert_eq!(becomes(&a, Retrying, "event 7").await.number, Some(6));
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_ends_its_own_follow_keeps_its_writes_and_gets_no_more() {
    for unfollows_first in [true, false] {
        let handler = move |cx: Context, event: Event| async move {
            for is_first in [true, false] {
                if event.number == 3 && is_first == unfollows_first {
                    assert!(cx.host().follow(POSTS).unfollow().await?);
                }
                if is_first {
                    cx.transaction().await?.execute(note(event.number)).await?;
                }
            }
            Ok(())
        };
        let blog = Protocol::new("blog", "1.0.0").schema(TABLES);
        let (a, b) = pair(
            &Network::new(),
            blog.on_event("posts", handler),
            Feed::new("posts"),
        )
        .await;
        publish(&b, "", "p", 1..=5).await;
        a.follow(POSTS).from_start().await.unwrap();
        sleep(Duration::from_secs(200)).await;
        assert_eq!(seen(&a, "", 3).await, ["1", "2", "3"]);
        assert!(a.feeds().followed().await.unwrap().is_empty());
        assert_eq!(b.feeds().stats().watches, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_follow_from_now_is_told_of_what_expired_before_it_could_begin() {
    let network = Network::new();
    let (a, b) = pair(&network, follower(), Feed::new("posts").keep_last(3)).await;
    network.cut("a.example", "b.example");
    let id = a.follow(POSTS).await.unwrap();
    publish(&b, "", "p", 1..=10).await;
    sleep(Duration::from_secs(120)).await;
    network.mend("a.example", "b.example");
    sleep(Duration::from_secs(70)).await;
    becomes(&a, Stopped, "the first left is 8").await;
    // A skip also passes what has expired since it stopped.
    publish(&b, "", "p", 11..=12).await;
    sleep(Duration::from_secs(120)).await;
    a.feeds().skip(id).await.unwrap();
    assert_eq!(
        seen(&a, "", 3).await,
        ["10 p10, expired before 10", "11 p11", "12 p12"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_follow_from_now_in_a_transaction_misses_nothing_of_a_distant_publisher() {
    let (network, far) = (
        Network::new(),
        Faults::default().delay(Duration::from_millis(200)),
    );
    let (a, b) = pair(&network, follower(), Feed::new("posts")).await;
    network.set_faults("a.example", "b.example", far);
    publish(&b, "", "p", 1..=1).await;
    sleep(Duration::from_secs(5)).await;
    let mut transaction = a.store().await.unwrap().begin().await.unwrap();
    a.follow(POSTS).within(&mut transaction).await.unwrap();
    transaction.commit().await.unwrap();
    sleep(Duration::from_millis(50)).await;
    publish(&b, "", "p", 2..=2).await;
    assert_eq!(seen(&a, "", 1).await, lines("p", 2..=2));
}

#[tokio::test(start_paused = true)]
async fn a_refusal_shows_although_the_publisher_was_down_before() {
    let network = Network::new();
    let a = network.start("a.example", [follower()]).await.unwrap();
    a.follow(POSTS).from_start().await.unwrap();
    sleep(Duration::from_secs(30)).await;
    let closed = publisher(Feed::new("posts").allow(HostList::default()));
    network.start("b.example", [closed]).await.unwrap();
    sleep(Duration::from_secs(200)).await;
    becomes(&a, Retrying, "forbidden").await;
}

#[tokio::test(start_paused = true)]
async fn a_reader_fails_once_its_feed_is_gone() {
    let network = Network::new();
    let (a, b) = pair(&network, follower(), Feed::new("posts")).await;
    let mut reader = a.follow(POSTS).reader().await.unwrap();
    assert!(
        timeout(Duration::from_secs(5), reader.next::<Payload>())
            .await
            .is_err()
    );
    b.abort().await;
    network.start("b.example", []).await.unwrap();
    let ended = timeout(Duration::from_secs(200), reader.next::<Payload>()).await;
    assert_eq!(ended.unwrap().unwrap_err().code(), Some("unknown-protocol"));
}

#[tokio::test(start_paused = true)]
async fn an_event_too_deep_for_the_follower_can_be_skipped() {
    let (network, mut limits) = (Network::new(), Limits::default());
    limits.packet.payload_depth = 16;
    let config = Config::new(name("a.example")).store(network.store("a.example").await.unwrap());
    let a = network
        .builder(config.limits(limits))
        .protocol(follower())
        .start()
        .await
        .unwrap();
    let b = network
        .start("b.example", [publisher(Feed::new("posts"))])
        .await
        .unwrap();
    let nested =
        |levels| (1..levels).fold(json!({}), |inner, _| json!({"text": "deep", "in": inner}));
    b.feeds()
        .publish_all("posts", "", [nested(13), nested(14), nested(2)])
        .await
        .unwrap();
    let id = a.follow(POSTS).from_start().await.unwrap();
    becomes(&a, Stopped, "event 2").await;
    a.feeds().skip(id).await.unwrap();
    assert_eq!(seen(&a, "", 2).await, ["1 deep", "3 deep"]);
}

#[tokio::test(start_paused = true)]
async fn null_stands_for_a_member_that_is_left_out() {
    let (a, b) = pair(&Network::new(), follower(), Feed::new("posts")).await;
    publish(&b, "", "p", 1..=1).await;
    let read =
        json!({"protocol": "blog", "feed": "posts", "topic": null, "cursors": null, "limit": null});
    let page: Value = a
        .call("b.example/amorphos-feeds/topics/read", &read)
        .await
        .unwrap();
    assert_eq!(page["events"][0]["number"], 1);
}
