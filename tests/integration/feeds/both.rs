//! What holds on SQLite and on PostgreSQL alike, each kind of gap included. These run in real time.

use std::time::Duration;

use amorphos::feeds::FollowState::{Following, Retrying, Stopped};
use amorphos::store::{Store, sql};
use amorphos::testing::Network;
use amorphos::{Config, Context, Failure, Feed, Host, Protocol, Service};
use futures_util::future::join_all;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::blog::{Failures, POSTS, Post, becomes, lines, post, publish, publisher, seen};
use crate::support::federation::name;
use crate::support::postgres::Postgres;
use crate::support::wait::until;

macro_rules! on_both {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use super::{Postgres, World};

            #[tokio::test]
            async fn on_sqlite() {
                super::$test(World::new(None)).await;
            }

            #[tokio::test]
            #[ignore = "needs PostgreSQL"]
            async fn on_postgres() {
                super::$test(World::new(Some(Postgres::new()))).await;
            }
        }
    )*};
}

on_both!(
    a_late_follower_gets_the_history_and_then_what_is_new,
    a_follow_from_now_misses_nothing_that_came_while_the_publisher_was_out_of_reach,
    a_restored_publisher_is_said_to_have_diverged,
    expiry_by_count_stops_a_follower_or_is_skipped_and_is_told_either_way,
    expiry_by_age_is_told_with_the_first_number_left,
    expiry_by_size_takes_the_oldest_events_of_any_topic,
    an_erased_event_keeps_its_number_and_loses_its_payload,
    a_failing_event_stops_only_its_topic_until_a_retry_or_a_skip,
    an_event_is_published_with_its_transaction_or_not_at_all,
    publishers_at_once_leave_no_gap_for_a_reader,
    an_unfollowed_topic_gets_nothing_more,
    a_key_publishes_once_and_stands_for_no_other_content,
    a_cursor_goes_on_after_its_event_and_tells_of_a_restore,
    a_cursor_tells_of_an_expiry,
    an_erasure_is_told_once_even_of_an_event_that_is_gone,
);

struct World {
    network: Network,
    folder: TempDir,
    postgres: Option<Postgres>,
    failures: Failures,
}

impl World {
    fn new(postgres: Option<Postgres>) -> Self {
        Self {
            network: Network::new(),
            folder: TempDir::new().unwrap(),
            postgres,
            failures: Failures::default(),
        }
    }

    async fn start(&self, letter: &str, protocol: Protocol) -> Host {
        let config = Config::new(name(&format!("{letter}.example")));
        let config = match &self.postgres {
            Some(server) => config.postgres(server.database(letter)),
            None => config.data_dir(self.folder.path().join(letter)),
        };
        let builder = self.network.builder(config).protocol(protocol);
        builder.start().await.unwrap()
    }

    async fn follower(&self) -> Host {
        self.start("a", self.failures.follower()).await
    }

    async fn publisher(&self) -> Host {
        self.start("b", publisher(Feed::new("posts"))).await
    }

    /// Stops the publisher, and backs it up.
    async fn back_up(&self, b: Host) {
        if self.postgres.is_none() {
            let (store, file) = (b.store().await.unwrap(), self.folder.path().join("backup"));
            store.backup(file).await.unwrap();
        }
        b.shutdown().await;
        if let Some(server) = &self.postgres {
            server.psql("CREATE DATABASE backup TEMPLATE b");
        }
    }

    async fn restore(&self, b: Host) {
        b.shutdown().await;
        let folder = self.folder.path();
        match &self.postgres {
            Some(server) => {
                server.psql("DROP DATABASE b WITH (FORCE)");
                server.psql("CREATE DATABASE b TEMPLATE backup");
            }
            None => {
                _ = Store::restore_sqlite(folder.join("b"), folder.join("backup"))
                    .await
                    .unwrap()
            }
        }
    }
}

async fn a_late_follower_gets_the_history_and_then_what_is_new(world: World) {
    let (b, topic) = (world.publisher().await, "ada's \"é\"\n\0/*");
    let history = (1..=2500).map(|n| post(format!("p{n}")));
    assert_eq!(
        b.feeds()
            .publish_all("blog/posts", topic, history)
            .await
            .unwrap(),
        2500
    );
    publish(&b, "other", "o", 1..=2).await;

    let a = world.follower().await;
    let id = a.follow(POSTS).topic(topic).from_start().await.unwrap();
    a.follow(POSTS).topic("other").await.unwrap();
    publish(&b, topic, "p", 2501..=2502).await;
    publish(&b, "other", "o", 3..=3).await;
    assert_eq!(seen(&a, topic, 2502).await, lines("p", 1..=2502));

    a.abort().await;
    publish(&b, topic, "p", 2503..=2504).await;
    let a = world.follower().await;
    assert_eq!(a.follow(POSTS).topic(topic).from_start().await.unwrap(), id);
    assert_eq!(seen(&a, topic, 2504).await, lines("p", 1..=2504));
    assert_eq!(seen(&a, "other", 1).await, lines("o", 3..=3));
}

async fn a_follow_from_now_misses_nothing_that_came_while_the_publisher_was_out_of_reach(
    world: World,
) {
    let (a, b) = (world.follower().await, world.publisher().await);
    publish(&b, "", "old", 1..=5).await;
    // The two clocks are compared by way of a request, so the old events must be clearly older.
    tokio::time::sleep(Duration::from_secs(1)).await;
    world.network.cut("a.example", "b.example");
    a.follow(POSTS).await.unwrap();
    assert_eq!(becomes(&a, Retrying, "").await.number, None);
    tokio::time::sleep(Duration::from_secs(3)).await;
    publish(&b, "", "new", 6..=7).await;
    world.network.mend("a.example", "b.example");
    assert_eq!(seen(&a, "", 2).await, lines("new", 6..=7));
    assert_eq!(becomes(&a, Following, "").await.problem, None);
}

async fn a_restored_publisher_is_said_to_have_diverged(world: World) {
    let (a, b) = (world.follower().await, world.publisher().await);
    for topic in ["longer", "same", "shorter"] {
        publish(&b, topic, "kept", 1..=3).await;
    }
    world.back_up(b).await;
    let b = world.publisher().await;
    let topics = [
        ("longer", 3, 8),
        ("same", 3, 6),
        ("shorter", 3, 4),
        ("new", 0, 1),
    ];
    for (topic, kept, _) in topics {
        a.follow(POSTS).topic(topic).from_start().await.unwrap();
        publish(&b, topic, "lost", kept + 1..=6).await;
        seen(&a, topic, 6).await;
    }
    a.shutdown().await;
    world.restore(b).await;

    let b = world.publisher().await;
    for (topic, kept, last) in topics {
        publish(&b, topic, "anew", kept + 1..=last).await;
    }
    let a = world.follower().await;
    for (topic, kept, last) in topics {
        let mut anew = lines("anew", kept + 1..=last);
        anew[0] += &format!(", diverged from {}", kept + 1);
        assert_eq!(seen(&a, topic, 6 + anew.len()).await[6..], anew);
    }
}

async fn expiry_by_count_stops_a_follower_or_is_skipped_and_is_told_either_way(world: World) {
    let b = world
        .start("b", publisher(Feed::new("posts").keep_last(3)))
        .await;
    let a = world.follower().await;
    a.follow(POSTS).topic("stops").await.unwrap();
    a.follow(POSTS).topic("skips").skip_expired().await.unwrap();
    a.follow(POSTS).topic("in time").await.unwrap();
    for topic in ["stops", "skips", "in time"] {
        publish(&b, topic, "p", 1..=2).await;
        seen(&a, topic, 2).await;
    }
    a.shutdown().await;
    publish(&b, "stops", "p", 3..=9).await;
    publish(&b, "skips", "p", 3..=9).await;
    publish(&b, "in time", "p", 3..=5).await;
    publish(&b, "late", "p", 1..=9).await;

    let a = world.follower().await;
    let left = ["7 p7, expired before 7", "8 p8", "9 p9"];
    assert_eq!(seen(&a, "skips", 5).await[2..], left);
    assert_eq!(seen(&a, "in time", 5).await, lines("p", 1..=5));
    a.follow(POSTS).topic("late").from_start().await.unwrap();
    assert_eq!(seen(&a, "late", 3).await, left);

    let stopped = becomes(&a, Stopped, "expired").await;
    assert!(stopped.problem.unwrap().ends_with("the first left is 7"));
    assert_eq!(
        (&*stopped.topic, stopped.number, stopped.lag),
        ("stops", Some(2), 7)
    );
    assert_eq!(seen(&a, "stops", 2).await.len(), 2);
    assert!(a.feeds().skip(stopped.id).await.unwrap());
    assert_eq!(seen(&a, "stops", 5).await[2..], left);
}

async fn payloads(host: &Host) -> i64 {
    let count = sql("SELECT COUNT(payload) FROM amorphos_events");
    let store = host.store().await.unwrap();
    store.fetch_one(count).await.unwrap().get(0).unwrap()
}

async fn expiry_by_age_is_told_with_the_first_number_left(world: World) {
    let (a, b) = (world.follower().await, world.publisher().await);
    let id = a.follow(POSTS).await.unwrap();
    a.shutdown().await;
    let many = (1..=2100).map(post);
    b.feeds().publish_all("posts", "", many).await.unwrap();
    b.shutdown().await;
    for (feed, left) in [
        (Feed::new("posts").keep_last(10), 10),
        (Feed::new("posts").keep_for(Duration::from_millis(100)), 0),
    ] {
        let b = world.start("b", publisher(feed)).await;
        until("events are removed", async || payloads(&b).await == left).await;
        b.shutdown().await;
    }

    let b = world
        .start(
            "b",
            publisher(Feed::new("posts").keep_for(Duration::from_secs(3600))),
        )
        .await;
    let a = world.follower().await;
    becomes(&a, Stopped, "the first left is 2101").await;
    a.feeds().skip(id).await.unwrap();
    publish(&b, "", "p", 2101..=2101).await;
    assert_eq!(seen(&a, "", 1).await, ["2101 p2101, expired before 2101"]);
}

async fn expiry_by_size_takes_the_oldest_events_of_any_topic(world: World) {
    let start = |bytes| world.start("b", publisher(Feed::new("posts").keep_bytes(bytes)));
    let first_left = async |host: &Host, topic| {
        let reader = host.follow(POSTS).topic(topic).from_start().reader().await;
        reader.unwrap().next::<Post>().await.unwrap().number
    };
    // Each counts as 100 bytes, and 3,000 fit in fifteen sixteenths of the size.
    let events = |count| vec![json!({"text": "x".repeat(25)}); count];
    let b = start(320_000).await;
    for (topic, count) in [("oldest", 1500), ("older", 1500), ("newest", 2700)] {
        let published = b.feeds().publish_all("posts", topic, events(count));
        published.await.unwrap();
        // Events of one millisecond have no order between topics.
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    until("events are removed", async || payloads(&b).await == 3000).await;
    assert_eq!(first_left(&b, "older").await, 1201);
    assert_eq!(first_left(&b, "newest").await, 1);

    b.shutdown().await;
    let b = start(1).await;
    until("one is left", async || payloads(&b).await == 1).await;
    assert_eq!(first_left(&b, "newest").await, 2700);
}

async fn an_erased_event_keeps_its_number_and_loses_its_payload(world: World) {
    let (a, b) = (world.follower().await, world.publisher().await);
    publish(&b, "", "p", 1..=3).await;
    for (topic, number, was_there) in [
        ("", 2, true),
        ("", 2, false),
        ("", 4, false),
        ("x", 1, false),
    ] {
        assert_eq!(
            b.feeds().erase("posts", topic, number).await.unwrap(),
            was_there
        );
    }
    assert_eq!(payloads(&b).await, 2);
    a.follow(POSTS).from_start().await.unwrap();
    assert_eq!(seen(&a, "", 3).await, ["1 p1", "2 erased", "3 p3"]);
}

async fn a_failing_event_stops_only_its_topic_until_a_retry_or_a_skip(world: World) {
    let (a, b) = (world.follower().await, world.publisher().await);
    world.failures.set("p3", Failure::forbidden("not this one"));
    world
        .failures
        .set("p5", Failure::unavailable("not just now"));
    publish(&b, "bad", "p", 1..=5).await;
    b.publish("posts", "bad", &json!({"text": 6}))
        .await
        .unwrap();
    publish(&b, "bad", "p", 7..=7).await;
    let id = a.follow(POSTS).topic("bad").from_start().await.unwrap();
    let good = a.follow(POSTS).topic("good").await.unwrap();

    let stopped = becomes(&a, Stopped, "event 3: forbidden: not this one").await;
    assert_eq!((stopped.id, stopped.number, stopped.lag), (id, Some(2), 5));
    a.abort().await;
    let a = world.follower().await;
    publish(&b, "good", "g", 1..=2).await;
    assert_eq!(seen(&a, "good", 2).await, lines("g", 1..=2));
    assert_eq!(seen(&a, "bad", 2).await, lines("p", 1..=2));
    let feed = a.feeds().followed().await.unwrap().remove(0);
    assert_eq!((feed.follows, feed.stopped, feed.lag), (2, 1, 5));
    assert!(
        a.feeds()
            .skip(good)
            .await
            .unwrap_err()
            .to_string()
            .contains("no failing")
    );

    world.failures.0.lock().remove("p3");
    assert!(a.feeds().retry(id).await.unwrap());
    becomes(&a, Retrying, "event 5: unavailable").await;
    world.failures.0.lock().remove("p5");
    becomes(&a, Stopped, "event 6: invalid-payload").await;
    assert!(a.feeds().skip(id).await.unwrap());
    assert_eq!(
        seen(&a, "bad", 6).await,
        [lines("p", 1..=5), lines("p", 7..=7)].concat()
    );
    assert!(!a.feeds().retry(id + 100).await.unwrap());
}

async fn an_event_is_published_with_its_transaction_or_not_at_all(world: World) {
    let desk = Service::new("desk").action("post", async |cx: Context, post: Post| {
        let number = cx.publish("posts", "", &post).await?;
        match &*post.text {
            "refused" => Err(Failure::forbidden("no")),
            _ => Ok(json!({"number": number})),
        }
    });
    let b = world
        .start("b", publisher(Feed::new("posts")).service(desk))
        .await;
    let a = world.follower().await;
    a.follow(POSTS).await.unwrap();
    let call = |text| b.call::<_, Value>("b.example/blog/desk/post", &post(text));
    assert_eq!(call("p1").await.unwrap()["number"], 1);
    call("refused").await.unwrap_err();
    for (text, commits) in [("undone", false), ("p2", true)] {
        let mut transaction = b.store().await.unwrap().begin().await.unwrap();
        let publishing = b.publish("posts", "", &post(text));
        assert_eq!(publishing.within(&mut transaction).await.unwrap(), 2);
        if commits {
            transaction.commit().await.unwrap();
        }
    }
    assert_eq!(seen(&a, "", 2).await, lines("p", 1..=2));
}

async fn publishers_at_once_leave_no_gap_for_a_reader(world: World) {
    let (a, b) = (world.follower().await, world.publisher().await);
    a.follow(POSTS).await.unwrap();
    let writer = async |writer| {
        let mut lines = Vec::new();
        for turn in 0..25 {
            let text = format!("{writer}/{turn}");
            lines.push((b.publish("posts", "", &post(&text)).await.unwrap(), text));
        }
        lines
    };
    let mut published = join_all((0..8).map(writer)).await.concat();
    published.sort();
    let published = published
        .iter()
        .map(|(number, text)| format!("{number} {text}"));
    assert_eq!(seen(&a, "", 200).await, published.collect::<Vec<_>>());
}

async fn an_unfollowed_topic_gets_nothing_more(world: World) {
    let (a, b) = (world.follower().await, world.publisher().await);
    let id = a.follow(POSTS).await.unwrap();
    publish(&b, "", "p", 1..=1).await;
    seen(&a, "", 1).await;
    assert!(a.follow(POSTS).unfollow().await.unwrap());
    assert!(!a.follow(POSTS).unfollow().await.unwrap());
    publish(&b, "", "p", 2..=2).await;
    until("the watch has ended", async || {
        b.feeds().stats().watches == 0
    })
    .await;
    assert!(a.feeds().follows(None, 0, 10).await.unwrap().is_empty());
    assert_ne!(a.follow(POSTS).await.unwrap(), id);
    publish(&b, "", "p", 3..=3).await;
    assert_eq!(seen(&a, "", 2).await, ["1 p1", "3 p3"]);
}

async fn a_key_publishes_once_and_stands_for_no_other_content(world: World) {
    let b = world.publisher().await;
    let keyed = |b: &Host, topic: &str, text: &str, key: &str| {
        b.publish("posts", topic, &post(text)).idempotency_key(key)
    };
    let at_once = (0..8).map(|_| keyed(&b, "", "p1", "one").into_future());
    assert!(join_all(at_once).await.into_iter().all(|n| n.unwrap() == 1));
    let rivals = ["x", "y"].map(|topic| keyed(&b, topic, "p", "rival").into_future());
    let refused = join_all(rivals).await.into_iter().filter_map(Result::err);
    let codes = Vec::from_iter(refused.map(|error| error.code().map(str::to_owned)));
    assert_eq!(codes, [Some("idempotency-conflict".to_owned())]);

    // Neither a rollback nor a refused batch uses up a key.
    let mut transaction = b.store().await.unwrap().begin().await.unwrap();
    let undone = keyed(&b, "", "undone", "two").within(&mut transaction);
    assert_eq!(undone.await.unwrap(), 2);
    drop(transaction);
    for (topic, text) in [("", "other"), ("other", "p1")] {
        let each = [
            keyed(&b, "", "undone", "two"),
            keyed(&b, topic, text, "one"),
        ];
        let error = b.feeds().publish_each(each).await.unwrap_err();
        assert_eq!(error.code(), Some("idempotency-conflict"));
    }
    for key in ["", &"k".repeat(513)] {
        let error = keyed(&b, "", "p", key).await.unwrap_err();
        assert!(error.to_string().contains("1 to 512 bytes"), "{error}");
    }
    let sent = b.send("a.example/blog/desk/post", &post("p"));
    sent.idempotency_key("two").await.unwrap();

    b.abort().await;
    let b = world.publisher().await;
    let each = [keyed(&b, "", "p2", "two"), keyed(&b, "", "p1", "one")];
    assert_eq!(b.feeds().publish_each(each).await.unwrap(), [2, 1]);
    let batch = |texts: &[&str]| {
        let all = b.feeds().publish_all("posts", "", texts.iter().map(post));
        all.idempotency_key("batch")
    };
    assert_eq!(batch(&["p3", "p4"]).await.unwrap(), 4);
    assert_eq!(batch(&["p3", "p4"]).await.unwrap(), 4);
    assert!(batch(&["p3"]).await.is_err());
    publish(&b, "", "p", 5..=5).await;
    let a = world.follower().await;
    a.follow(POSTS).from_start().await.unwrap();
    assert_eq!(seen(&a, "", 5).await, lines("p", 1..=5));
}

/// The cursor after each of the first `count` events.
async fn cursors(host: &Host, count: usize) -> Vec<String> {
    let mut reader = host.follow(POSTS).from_start().reader().await.unwrap();
    let mut cursors = Vec::new();
    for _ in 0..count {
        reader.next::<Post>().await.unwrap();
        cursors.push(reader.cursor());
    }
    cursors
}

async fn a_cursor_goes_on_after_its_event_and_tells_of_a_restore(world: World) {
    let (a, b) = (world.follower().await, world.publisher().await);
    publish(&b, "", "kept", 1..=3).await;
    world.back_up(b).await;
    let b = world.publisher().await;
    publish(&b, "", "lost", 4..=6).await;
    let cursors = cursors(&b, 6).await;
    world.restore(b).await;
    let b = world.publisher().await;

    let reader = b.follow(POSTS).after(&cursors[5]).reader().await.unwrap();
    let mut reader = reader.with_gap_notices();
    let notice = reader.next::<Post>().await.unwrap();
    assert_eq!((notice.is_notice, notice.diverged_from), (true, Some(4)));
    publish(&b, "", "anew", 4..=7).await;
    for (cursor, number, diverged_from) in [
        (&cursors[1], 3, None),
        (&cursors[5], 4, Some(4)),
        (&reader.cursor(), 4, Some(4)),
    ] {
        let mut reader = b.follow(POSTS).after(cursor).reader().await.unwrap();
        let event = reader.next::<Post>().await.unwrap();
        assert_eq!((event.number, event.diverged_from), (number, diverged_from));
    }
    a.follow(POSTS).after(&cursors[4]).await.unwrap();
    assert_eq!(seen(&a, "", 4).await[0], "4 anew4, diverged from 4");
}

async fn a_cursor_tells_of_an_expiry(world: World) {
    let feed = Feed::new("posts").keep_last(2);
    let b = world.start("b", publisher(feed)).await;
    publish(&b, "", "p", 1..=1).await;
    let cursor = cursors(&b, 1).await.remove(0);
    publish(&b, "", "p", 2..=5).await;
    let stopped = b.follow(POSTS).after(&cursor).reader().await.unwrap_err();
    assert_eq!(stopped.code(), Some("expired"));
    let skipping = b.follow(POSTS).after(&cursor).skip_expired();
    let event = skipping
        .reader()
        .await
        .unwrap()
        .next::<Post>()
        .await
        .unwrap();
    assert_eq!((event.number, event.expired_before), (4, Some(4)));
}

async fn an_erasure_is_told_once_even_of_an_event_that_is_gone(world: World) {
    let desk = Service::new("desk").action("erase", async |cx: Context, asked: Value| {
        let number = asked["number"].as_u64().unwrap();
        cx.erase_and_tell("posts", "", number).await?;
        Err::<(), _>(Failure::forbidden("undone"))
    });
    let blog = publisher(Feed::new("posts").keep_last(4)).service(desk);
    let b = world.start("b", blog).await;
    publish(&b, "", "p", 1..=5).await;
    let mut reader = b.follow(POSTS).reader().await.unwrap();
    let undone = b.call::<_, ()>("b.example/blog/desk/erase", &json!({"number": 5}));
    assert_eq!(undone.await.unwrap_err().code(), Some("forbidden"));
    assert!(b.feeds().erase("posts", "", 4).await.unwrap());
    for (topic, number, had_payload, told_in) in [
        ("", 5, true, Some(6)),
        ("", 5, false, Some(6)),
        ("", 4, false, Some(7)),
        ("", 1, false, Some(8)),
        ("", 1, false, Some(8)),
        ("", 6, false, None),
        ("", 0, false, None),
        ("", 9, false, None),
        ("", u64::MAX, false, None),
        ("other", 1, false, None),
    ] {
        let done = b
            .feeds()
            .erase_and_tell("posts", topic, number)
            .await
            .unwrap();
        assert_eq!((done.had_payload, done.told_in), (had_payload, told_in));
    }
    publish(&b, "", "p", 9..=9).await;
    for erases in [Some(5), Some(4), Some(1), None] {
        let event = reader.next::<Post>().await.unwrap();
        assert_eq!(
            (event.erases, event.payload.is_some()),
            (erases, erases.is_none())
        );
    }
}
