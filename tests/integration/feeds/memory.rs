//! Feeds in the in-memory federation, on paused time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use amorphos::feeds::FollowState::{Following, Retrying, Stopped};
use amorphos::store::{Schema, sql};
use amorphos::testing::{Faults, Network};
use amorphos::{
    Config, Context, ErrorKind, Event, Failure, Feed, Host, HostList, Limits, Payload, Protocol,
    Service, guard,
};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, timeout};

use super::blog::{POSTS, Post, becomes, follower, lines, post, publish, publisher, seen};
use crate::support::federation::name;
use crate::support::wait::until;

const MINUTE: Duration = Duration::from_secs(60);

pub(super) async fn pair(network: &Network, follower: Protocol, feed: Feed) -> (Host, Host) {
    let a = network.start("a.example", [follower]).await.unwrap();
    (
        a,
        network.start("b.example", [publisher(feed)]).await.unwrap(),
    )
}

#[tokio::test(start_paused = true)]
async fn every_event_comes_once_and_in_order_through_loss_cuts_and_crashes() {
    for seed in 0..6 {
        let (network, mut random) = (Network::seeded(seed), fastrand::Rng::with_seed(seed));
        let (mut a, mut b) = pair(&network, follower(), Feed::new("posts")).await;
        let faults = Faults::default()
            .jitter(Duration::from_millis(300))
            .loss(0.15)
            .repeat(0.2);
        network.set_faults("a.example", "b.example", faults);
        network.set_faults("b.example", "a.example", faults);
        for topic in ["x", "y"] {
            a.follow(POSTS).topic(topic).from_start().await.unwrap();
        }
        for number in 1..=60 {
            publish(&b, "x", "x", number..=number).await;
            publish(&b, "y", "y", number..=number).await;
            sleep(Duration::from_millis(random.u64(..3000))).await;
            match random.u8(..12) {
                0 => {
                    a.abort().await;
                    a = network.start("a.example", [follower()]).await.unwrap();
                }
                1 => {
                    b.abort().await;
                    b = network
                        .start("b.example", [publisher(Feed::new("posts"))])
                        .await
                        .unwrap();
                }
                2 => network.cut("a.example", "b.example"),
                _ => network.mend("a.example", "b.example"),
            }
        }
        network.mend("a.example", "b.example");
        sleep(30 * MINUTE).await;
        assert_eq!(seen(&a, "x", 60).await, lines("x", 1..=60), "seed {seed}");
        assert_eq!(seen(&a, "y", 60).await, lines("y", 1..=60), "seed {seed}");
        tokio::join!(a.abort(), b.abort());
    }
}

#[tokio::test(start_paused = true)]
async fn a_hint_brings_an_event_at_once_and_a_lost_one_costs_one_renewal() {
    let network = Network::new();
    let (a, b) = pair(&network, follower(), Feed::new("posts")).await;
    a.follow(POSTS).await.unwrap();
    sleep(Duration::from_secs(5)).await;
    let started = Instant::now();
    publish(&b, "", "p", 1..=1).await;
    seen(&a, "", 1).await;
    assert!(started.elapsed() < Duration::from_secs(1));

    network.set_faults("b.example", "a.example", Faults::default().loss(1.0));
    publish(&b, "", "p", 2..=2).await;
    sleep(Duration::from_secs(5)).await;
    network.set_faults("b.example", "a.example", Faults::default());
    assert_eq!(seen(&a, "", 1).await.len(), 1);
    assert_eq!(seen(&a, "", 2).await, lines("p", 1..=2));
    assert!(started.elapsed() < Duration::from_secs(31));
}

#[tokio::test(start_paused = true)]
async fn a_link_that_returns_has_the_follower_read_before_its_next_renewal() {
    let network = Network::new();
    let (a, b) = pair(&network, follower(), Feed::new("posts")).await;
    a.follow(POSTS).await.unwrap();
    sleep(Duration::from_secs(3)).await;
    let started = Instant::now();
    network.cut("a.example", "b.example");
    publish(&b, "", "p", 1..=1).await;
    b.abort().await;
    let ping = || {
        a.call::<_, Value>("b.example/no/such/thing", &())
            .timeout(Duration::from_secs(1))
    };
    assert_ne!(ping().await.unwrap_err().kind(), ErrorKind::Failed);
    network.mend("a.example", "b.example");
    network
        .start("b.example", [publisher(Feed::new("posts"))])
        .await
        .unwrap();
    assert_eq!(ping().await.unwrap_err().kind(), ErrorKind::Failed);
    seen(&a, "", 1).await;
    assert!(started.elapsed() < Duration::from_secs(10));
}

#[tokio::test(start_paused = true)]
async fn quiet_topics_cost_no_message_and_no_task_of_their_own() {
    let (a, b) = pair(&Network::new(), follower(), Feed::new("posts")).await;
    let tasks = || {
        tokio::runtime::Handle::current()
            .metrics()
            .num_alive_tasks()
    };
    let before = tasks();
    let mut transaction = a.store().await.unwrap().begin().await.unwrap();
    for topic in 0..1500 {
        let following = a.follow(POSTS).topic(topic.to_string()).from_start();
        following.within(&mut transaction).await.unwrap();
    }
    transaction.commit().await.unwrap();
    sleep(MINUTE).await;
    let sent = a.stats().messages_sent;
    sleep(10 * MINUTE).await;
    assert!(a.stats().messages_sent - sent <= 2 * 21);
    assert!(tasks() - before < 20);
    publish(&b, "1499", "p", 1..=1).await;
    assert_eq!(seen(&a, "1499", 1).await, ["1 p1"]);
}

#[tokio::test(start_paused = true)]
async fn a_host_without_feeds_has_no_table_and_its_follower_says_why_and_tries_slowly() {
    let network = Network::new();
    let b = network.start("b.example", []).await.unwrap();
    let a = network.start("a.example", [follower()]).await.unwrap();
    a.follow(POSTS).from_start().await.unwrap();
    let problem = becomes(&a, Retrying, "b.example publishes no feeds")
        .await
        .problem;
    assert!(problem.unwrap().contains("a release from before feeds"));
    sleep(5 * MINUTE).await;
    let sent = a.stats().messages_sent;
    sleep(10 * MINUTE).await;
    assert!((5..=20).contains(&(a.stats().messages_sent - sent)));

    assert!(b.feeds().followed().await.unwrap().is_empty() && b.stats().actions.is_empty());
    let tables = sql("SELECT 1 FROM amorphos_schemas WHERE name = 'amorphos-feeds'");
    assert!(
        b.store()
            .await
            .unwrap()
            .fetch_all(tables)
            .await
            .unwrap()
            .is_empty()
    );
    let refused = b.publish("posts", "", &()).await.unwrap_err();
    assert!(refused.to_string().contains("Protocol::feed"), "{refused}");
    let refused = b.follow(POSTS).await.unwrap_err();
    assert!(
        refused.to_string().contains("Protocol::on_event"),
        "{refused}"
    );

    b.shutdown().await;
    let b = network
        .start("b.example", [publisher(Feed::new("posts"))])
        .await
        .unwrap();
    publish(&b, "", "p", 1..=1).await;
    assert_eq!(seen(&a, "", 1).await, ["1 p1"]);
    becomes(&a, Following, "").await;
}

#[tokio::test(start_paused = true)]
async fn who_may_read_is_checked_at_every_read() {
    let (network, is_open) = (Network::new(), Arc::new(AtomicBool::new(true)));
    let open = is_open.clone();
    let feed = Feed::new("posts").allow(HostList::new(["a.example"]).unwrap());
    let feed = feed.guard(
        move |_, topic| match topic == "public" || open.load(Relaxed) {
            true => Ok(()),
            false => Err(Failure::forbidden("for friends")),
        },
    );
    let (a, b) = pair(&network, follower(), feed).await;
    for topic in ["public", "friends"] {
        a.follow(POSTS).topic(topic).await.unwrap();
        publish(&b, topic, "p", 1..=1).await;
        seen(&a, topic, 1).await;
    }
    is_open.store(false, Relaxed);
    publish(&b, "friends", "p", 2..=2).await;
    publish(&b, "public", "p", 2..=2).await;
    assert_eq!(
        becomes(&a, Retrying, "forbidden: for friends").await.topic,
        "friends"
    );
    sleep(5 * MINUTE).await;
    assert_eq!(seen(&a, "public", 2).await.len(), 2);
    assert_eq!(seen(&a, "friends", 1).await.len(), 1);
    is_open.store(true, Relaxed);
    assert_eq!(seen(&a, "friends", 2).await, lines("p", 1..=2));

    let closed = publisher(Feed::new("posts")).guard(guard::local_only());
    let c = network.start("c.example", [closed]).await.unwrap();
    for (reader, feed) in [(&c, POSTS), (&a, "c.example/blog/posts")] {
        let refused = reader.follow(feed).reader().await.unwrap_err();
        assert_eq!(refused.code(), Some("forbidden"));
    }
    c.follow("c.example/blog/posts").reader().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_reader_rides_out_a_restart_and_loses_nothing_by_being_cancelled() {
    let network = Network::new();
    let a = network.start("a.example", []).await.unwrap();
    let start = || network.start("b.example", [publisher(Feed::new("posts").keep_last(3))]);
    let b = start().await.unwrap();
    publish(&b, "", "p", 1..=1).await;
    let slow = Faults::default().delay(Duration::from_millis(40));
    network.set_faults("b.example", "a.example", slow);
    let mut reader = a.follow(POSTS).reader().await.unwrap();
    b.abort().await;
    assert!(timeout(MINUTE, reader.next::<Post>()).await.is_err());
    let b = start().await.unwrap();
    publish(&b, "", "p", 2..=3).await;
    let mut numbers = Vec::new();
    until("both have come", async || {
        let next = timeout(Duration::from_millis(100), reader.next::<Post>()).await;
        numbers.extend(next.map(|event| event.unwrap().number));
        numbers.len() == 2
    })
    .await;
    assert_eq!(numbers, [2, 3]);
    publish(&b, "", "p", 4..=9).await;
    assert_eq!(
        reader.next::<Post>().await.unwrap_err().code(),
        Some("expired")
    );
    drop(reader);
    sleep(Duration::from_secs(1)).await;
    assert_eq!(b.feeds().stats().watches, 0);
}

#[tokio::test(start_paused = true)]
async fn handlers_that_call_or_read_the_store_see_no_batch() {
    const TABLES: Schema = Schema::new("counts", &["CREATE TABLE counts (before BIGINT)"]);
    for reads_from in [1, 4] {
        let handler = move |cx: Context, event: Event| async move {
            if event.number % 3 == 0 {
                cx.call::<_, Value>("a.example/blog/wall/echo", &()).await?;
            }
            let mut before = event.number as i64 - 1;
            if event.number > reads_from {
                let count = sql("SELECT COUNT(*) FROM counts");
                before = cx.store()?.fetch_one(count).await?.get(0)?;
            }
            let insert = sql("INSERT INTO counts VALUES ($1)").bind(before);
            cx.transaction().await?.execute(insert).await?;
            Ok(())
        };
        let wall =
            Service::new("wall").action("echo", async |_: Context, sound: Payload| Ok(sound));
        let counter = Protocol::new("blog", "1.0.0").schema(TABLES).service(wall);
        let (a, b) = pair(
            &Network::new(),
            counter.on_event("posts", handler),
            Feed::new("posts"),
        )
        .await;
        publish(&b, "", "p", 1..=9).await;
        a.follow(POSTS).from_start().await.unwrap();
        until("all are handled", async || a.feeds().stats().handled == 9).await;
        let rows = a
            .store()
            .await
            .unwrap()
            .fetch_all(sql("SELECT before FROM counts"))
            .await;
        let counts = rows
            .unwrap()
            .into_iter()
            .map(|row| row.get::<i64>(0).unwrap());
        assert_eq!(Vec::from_iter(counts), Vec::from_iter(0..9));
        assert_eq!(a.stats().calls_failed.len(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_keeps_panicking_stops_its_topic_in_the_end() {
    let tries = Arc::new(AtomicU32::new(0));
    let count = tries.clone();
    let panics = Protocol::new("blog", "1.0.0").on_event("posts", move |_, event: Event| {
        count.fetch_add(1, Relaxed);
        async move {
            assert_eq!(event.number, 0, "this panic is meant");
            Ok(())
        }
    });
    let (a, b) = pair(&Network::new(), panics, Feed::new("posts")).await;
    a.follow(POSTS).await.unwrap();
    publish(&b, "", "p", 1..=1).await;
    becomes(&a, Retrying, "event 1: internal").await;
    sleep(60 * MINUTE).await;
    becomes(&a, Stopped, "event 1: internal").await;
    assert_eq!(tries.load(Relaxed), 20);
    publish(&b, "", "p", 2..=4).await;
    sleep(MINUTE).await;
    assert_eq!(becomes(&a, Stopped, "").await.lag, 4);
}

#[tokio::test(start_paused = true)]
async fn whatever_is_published_can_be_read_and_a_follower_with_less_room_is_told() {
    let network = Network::new();
    let mut limits = Limits::default();
    limits.packet.payload_bytes = 4096;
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
    let sized = |bytes: usize| post("x".repeat(bytes - r#"{"text":""}"#.len()));
    let nested =
        |depth| (1..depth).fold(json!({}), |inner, _| json!({"text": "deep", "in": inner}));
    let largest = (512 << 10) - 672;
    for refused in [json!(sized(largest + 1)), nested(62)] {
        let refused = b.publish("posts", "", &refused).await.unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::TooLarge);
    }
    let long = b.publish("posts", &"t".repeat(257), &()).await.unwrap_err();
    assert_eq!(long.kind(), ErrorKind::TooLarge);
    let events = [
        nested(61),
        json!(sized(largest)),
        json!(sized(3000)),
        json!(sized(3000)),
    ];
    b.feeds().publish_all("posts", "", &events).await.unwrap();

    let c = network.start("c.example", []).await.unwrap();
    let mut reader = c.follow(POSTS).from_start().reader().await.unwrap();
    for event in &events {
        assert!(reader.next::<Value>().await.unwrap().payload.as_ref() == Some(event));
    }
    let id = a.follow(POSTS).from_start().await.unwrap();
    becomes(&a, Stopped, "event 2: too-large").await;
    a.feeds().skip(id).await.unwrap();
    assert_eq!(seen(&a, "", 3).await.len(), 3);
}

#[tokio::test(start_paused = true)]
async fn mistakes_in_declaring_feeds_are_named_at_the_start() {
    let nothing = async |_: Context, _: Event| Ok(());
    for (protocol, words) in [
        (publisher(Feed::new("Posts 1")), "a-z"),
        (
            publisher(Feed::new("posts")).feed(Feed::new("posts")),
            "twice",
        ),
        (publisher(Feed::new("posts").keep_last(0)), "keep no event"),
        (follower().on_event("posts", nothing), "two handlers"),
    ] {
        let error = Network::new()
            .start("a.example", [protocol])
            .await
            .unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}
