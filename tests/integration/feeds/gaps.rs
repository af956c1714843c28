//! Gaps that no event follows.

use std::sync::Arc;
use std::time::Duration;

use amorphos::feeds::FollowState::Following;
use amorphos::testing::Network;
use amorphos::{Context, Event, Failure, Feed, Payload, Protocol};
use parking_lot::Mutex;
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::blog::{POSTS, becomes, publish, publisher};
use super::daemon::{A, B, FEED, Program};
use crate::support::daemon::Site;
use crate::support::wait::found;

const MINUTES: Duration = Duration::from_secs(300);

fn told(event: &Event) -> (bool, u64, Option<u64>) {
    (event.is_notice, event.number, event.expired_before)
}

#[tokio::test(start_paused = true)]
async fn a_notice_comes_once_to_those_who_ask_and_a_refusal_of_it_stops_nothing() {
    let busy = Failure::unavailable("not now");
    for (asks, failure, notices) in [
        (false, None, 0),
        (true, None, 1),
        (true, Some(Failure::invalid_payload("what is this?")), 1),
        (true, Some(busy), 2),
    ] {
        let network = Network::new();
        let feed = Feed::new("posts").keep_for(MINUTES / 2);
        let b = network.start("b.example", [publisher(feed)]).await.unwrap();
        publish(&b, "", "p", 1..=3).await;
        sleep(MINUTES).await;

        let (seen, failure) = (
            Arc::new(Mutex::new(Vec::new())),
            Arc::new(Mutex::new(failure)),
        );
        let start = async || {
            let (seen, failure) = (seen.clone(), failure.clone());
            let handler = move |_: Context, event: Event| {
                seen.lock().push(told(&event));
                std::future::ready(failure.lock().take().map_or(Ok(()), Err))
            };
            let blog = Protocol::new("blog", "1.0.0").on_event("posts", handler);
            let blog = if asks { blog.with_gap_notices() } else { blog };
            network.start("a.example", [blog]).await.unwrap()
        };
        let a = start().await;
        a.follow(POSTS).from_start().await.unwrap();
        sleep(MINUTES).await;
        assert_eq!(becomes(&a, Following, "").await.number, Some(3));
        a.shutdown().await;
        start().await;
        sleep(MINUTES).await;
        publish(&b, "", "p", 4..=5).await;
        sleep(MINUTES).await;
        let mut expected = vec![(true, 3, Some(4)); notices];
        expected.extend([(false, 4, Some(4)), (false, 5, None)]);
        assert_eq!(*seen.lock(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_asks_hears_of_a_gap_at_once() {
    let (network, feed) = (Network::new(), Feed::new("posts").keep_for(MINUTES / 2));
    let b = network.start("b.example", [publisher(feed)]).await.unwrap();
    publish(&b, "", "p", 1..=3).await;
    sleep(MINUTES).await;
    let reader = b.follow(POSTS).from_start().reader().await.unwrap();
    let mut reader = reader.with_gap_notices();
    assert_eq!(told(&reader.next().await.unwrap()), (true, 3, Some(4)));
    assert!(timeout(MINUTES, reader.next::<Payload>()).await.is_err());
    publish(&b, "", "p", 4..=4).await;
    assert_eq!(told(&reader.next().await.unwrap()), (false, 4, Some(4)));
}

#[tokio::test]
async fn a_program_hears_of_a_restore_before_the_next_event_and_again_with_it() {
    let (site, program) = (Site::new([A, B]), Program::start().await);
    let posted = async |place: usize| {
        found("the program is told", async || {
            program.taken.lock().get(place).cloned()
        })
        .await
    };
    let publish = ["publish", "blog", "posts", "{}"];
    let mut b = site.start(B, FEED).await;
    b.run(&publish).await.ok();
    b.run(&["backup", "backup.db"]).await.ok();
    b.run(&publish).await.ok();
    let mut a = site.start(A, &program.follow("from = 'start'")).await;
    assert_eq!(posted(1).await["number"], 2);
    a.stop().await;
    b.stop().await;
    b.run(&["restore", "backup.db"]).await.ok();
    b.start().await;
    a.start().await;

    let mut notice = posted(0).await;
    notice.as_object_mut().unwrap().remove("payload");
    (notice["notice"], notice["diverged"]) = (json!(true), json!({"from": 2}));
    assert_eq!(posted(2).await, notice);
    b.run(&publish).await.ok();
    let next = posted(3).await;
    assert_eq!(
        json!([next["number"], next["diverged"], next["notice"]]),
        json!([2, {"from": 2}, null])
    );
}
