//! The messages of `spec/feeds.md`, written by hand, and peers that get them wrong.

use std::sync::Arc;
use std::time::Duration;

use amorphos::feeds::FollowState::Retrying;
use amorphos::testing::Network;
use amorphos::{Context, Error, Feed, Host, Payload, Protocol, Service};
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::blog::{POSTS, becomes, follower, publish, publisher, seen};

async fn ask(from: &Host, action: &str, mut request: Value) -> Result<Value, Error> {
    request["protocol"] = "blog".into();
    request
        .as_object_mut()
        .unwrap()
        .entry("feed")
        .or_insert("posts".into());
    from.call(
        format!("b.example/amorphos-feeds/topics/{action}"),
        &request,
    )
    .await
}

async fn with_three_events(network: &Network) -> (Host, Host) {
    let b = network
        .start("b.example", [publisher(Feed::new("posts"))])
        .await
        .unwrap();
    publish(&b, "", "p", 1..=3).await;
    (network.start("a.example", []).await.unwrap(), b)
}

#[tokio::test(start_paused = true)]
async fn reads_and_watches_are_as_the_spec_says() {
    let (a, b) = with_three_events(&Network::new()).await;
    b.feeds().erase("posts", "", 2).await.unwrap();
    let page = ask(&a, "read", json!({"limit": 2})).await.unwrap();
    let tags = [0, 1].map(|index| &page["events"][index]["tag"]);
    let expected = json!({
        "after": {"number": 0, "tag": ""},
        "events": [
            {"number": 1, "tag": tags[0], "payload": {"text": "p1"}},
            {"number": 2, "tag": tags[1], "erased": true},
        ],
        "cursor": {"number": 2, "tag": tags[1]},
        "head": 3,
    });
    assert_eq!(page, expected);
    assert_ne!(tags[0], tags[1]);
    let cursors = json!([{"number": 3, "tag": "lost"}, page["cursor"]]);
    let rest = ask(&a, "read", json!({"cursors": cursors})).await.unwrap();
    assert_eq!(
        (&rest["after"], &rest["events"][0]["number"]),
        (&page["cursor"], &json!(3))
    );
    let now = ask(&a, "read", json!({"within-ms": 0})).await.unwrap();
    assert_eq!(
        (&now["after"], &now["earlier"][0]),
        (&rest["cursor"], &page["cursor"])
    );

    let begun = ask(&a, "watch", json!({"id": "w", "topics": ["", "quiet"]}))
        .await
        .unwrap();
    assert_eq!(
        begun["heads"],
        json!([{"topic": "", "cursor": rest["cursor"]}])
    );
    publish(&b, "quiet", "q", 1..=1).await;
    let renewal = json!({"id": "w", "mark": begun["mark"]});
    let renewed = ask(&a, "watch", renewal.clone()).await.unwrap();
    assert_eq!(renewed["heads"].as_array().unwrap().len(), 1);
    assert_eq!(
        (&renewed["heads"][0]["topic"], &renewed["seconds"]),
        (&json!("quiet"), &json!(90))
    );
    assert_eq!(
        ask(&a, "watch", renewal).await.unwrap_err().code(),
        Some("unknown-watch")
    );
    sleep(Duration::from_secs(101)).await;
    assert_eq!(b.feeds().stats().watches, 0);
}

#[tokio::test(start_paused = true)]
async fn an_event_that_tells_of_an_erasure_is_an_erased_event_with_one_more_member() {
    let (a, b) = with_three_events(&Network::new()).await;
    b.feeds().erase_and_tell("posts", "", 2).await.unwrap();
    let page = ask(&a, "read", json!({})).await.unwrap();
    let tag = &page["cursor"]["tag"];
    let expected = json!({"number": 4, "tag": tag, "erased": true, "erases": 2});
    assert_eq!(page["events"][3], expected);
}

#[tokio::test(start_paused = true)]
async fn a_request_past_a_limit_or_with_a_made_up_cursor_is_refused() {
    let (a, _b) = with_three_events(&Network::new()).await;
    let cursor = |number: u64| json!({"number": number, "tag": "made up"});
    for (action, request, code) in [
        ("read", json!({"limit": 1001}), "too-large"),
        ("read", json!({"limit": u64::MAX}), "too-large"),
        ("read", json!({"limit": -1}), "invalid-payload"),
        ("read", json!({"topic": "t".repeat(257)}), "too-large"),
        (
            "read",
            json!({"cursors": vec![cursor(1); 129]}),
            "too-large",
        ),
        (
            "read",
            json!({"cursors": [cursor(u64::MAX)]}),
            "invalid-payload",
        ),
        (
            "read",
            json!({"cursors": [cursor(9), cursor(3), cursor(0)]}),
            "unknown-cursor",
        ),
        (
            "read",
            json!({"cursors": [cursor(1)], "topic": "empty"}),
            "unknown-cursor",
        ),
        (
            "read",
            json!({"cursors": [cursor(1)], "within-ms": 1}),
            "invalid-payload",
        ),
        ("read", json!({"feed": "other"}), "unknown-feed"),
        ("watch", json!({"id": "w"}), "invalid-payload"),
        (
            "watch",
            json!({"id": "w".repeat(65), "topics": [""]}),
            "too-large",
        ),
        (
            "watch",
            json!({"id": "w", "topics": vec![""; 1001]}),
            "too-large",
        ),
        (
            "watch",
            json!({"id": "w", "mark": "made up"}),
            "unknown-watch",
        ),
    ] {
        let refusal = ask(&a, action, request.clone()).await.unwrap_err();
        assert_eq!(refusal.code(), Some(code), "{request}: {refusal}");
    }
    let all = ask(
        &a,
        "read",
        json!({"within-ms": u64::MAX, "bytes": u64::MAX}),
    )
    .await;
    assert_eq!(all.unwrap()["events"].as_array().unwrap().len(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_watches_is_refused_and_another_host_still_follows() {
    let network = Network::new();
    let (a, b) = with_three_events(&network).await;
    let watch = |id: u32| ask(&a, "watch", json!({"id": id.to_string(), "topics": [""]}));
    for refusal in join_all((0..900).map(watch))
        .await
        .iter()
        .filter_map(|answer| answer.as_ref().err())
    {
        assert_eq!(refusal.code(), Some("overloaded"));
    }
    assert!((128..=256).contains(&b.feeds().stats().watches));
    let c = network.start("c.example", [follower()]).await.unwrap();
    c.follow(POSTS).await.unwrap();
    publish(&b, "", "p", 4..=4).await;
    assert_eq!(seen(&c, "", 1).await, ["4 p4"]);
}

/// An application's own protocol with the name of feeds, which answers each read with `page`.
fn impostor(page: Arc<Mutex<Value>>) -> Protocol {
    let topics = Service::with_state("topics", page)
        .action(
            "read",
            async |cx: Context<Arc<Mutex<Value>>>, _: Payload| Ok(cx.state().lock().clone()),
        )
        .action("watch", async |_, _: Payload| {
            let heads =
                json!([{"topic": "", "cursor": {"number": 9, "tag": "t"}}, {"topic": "unasked"}]);
            Ok(json!({"mark": "m", "seconds": u64::MAX, "heads": heads}))
        });
    Protocol::new("amorphos-feeds", "1.0.0").service(topics)
}

#[tokio::test(start_paused = true)]
async fn a_publisher_that_lies_moves_no_cursor_and_makes_nothing_spin() {
    let event = |number: u64| json!({"number": number, "tag": "t", "payload": {"text": "p"}});
    let page = |after: u64, events: Value| {
        let after = json!({"number": after, "tag": if after == 0 { "" } else { "t" }});
        json!({"after": after, "events": events, "cursor": after, "head": u64::MAX})
    };
    let (network, answer) = (Network::new(), Arc::new(Mutex::new(Value::Null)));
    let protocols = [impostor(answer.clone()), publisher(Feed::new("posts"))];
    network.start("b.example", protocols).await.unwrap();
    let a = network.start("a.example", [follower()]).await.unwrap();
    a.follow(POSTS).from_start().await.unwrap();
    for (lie, words) in [
        (page(0, json!([event(2)])), "one after another"),
        (page(1, json!([event(2)])), "does not go on from"),
        (
            page(0, (1..=1001).map(event).collect()),
            "more than a read may give",
        ),
        (page(0, json!([{"number": 1, "tag": "t"}])), "is not erased"),
        (json!({"events": 7}), "not as expected"),
    ] {
        *answer.lock() = lie;
        assert_eq!(becomes(&a, Retrying, words).await.number, Some(0));
    }
    *answer.lock() = page(0, json!([]));
    sleep(Duration::from_secs(100)).await;
    let sent = a.stats().messages_sent;
    sleep(Duration::from_secs(300)).await;
    assert!(a.stats().messages_sent - sent <= 22);
    assert_eq!(
        a.feeds().followed().await.unwrap()[0].lag,
        1_000_000_000_000
    );
    assert!(seen(&a, "", 0).await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_hint_counts_only_from_the_publisher() {
    let network = Network::new();
    let (c, b) = with_three_events(&network).await;
    let a = network.start("c.example", [follower()]).await.unwrap();
    a.follow(POSTS).await.unwrap();
    sleep(Duration::from_secs(5)).await;
    let hint = json!({"id": format!("{}-0-0", a.replicas().id()), "topics": [""]});
    for (from, reads) in [(&c, 0), (&b, 1)] {
        let before = a.stats().calls.count;
        from.notify("c.example/amorphos-feeds/follower/hint", &hint)
            .unwrap();
        sleep(Duration::from_secs(1)).await;
        assert_eq!(a.stats().calls.count - before, reads);
    }
}
