//! The sizes of feeds and of their pages.

use amorphos::store::sql;
use amorphos::testing::Network;
use amorphos::{Config, Feed, HostList};
use serde_json::{Value, json};

use super::blog::{POSTS, Post, post, publisher};
use super::daemon::{B, FEED};
use crate::support::daemon::Site;
use crate::support::federation::name;
use crate::support::wait::until;

#[tokio::test]
async fn keep_takes_a_size() {
    let site = Site::new([B]);
    let b = site.start(B, &format!("{FEED}keep = '10 kB'")).await;
    let payloads = vec![json!({"text": "x".repeat(1000)}); 20];
    let batch = json!({"protocol": "blog", "feed": "posts", "payloads": payloads});
    assert_eq!(
        b.http("POST", "/v1/publish", &batch.to_string()).await.0,
        200
    );
    let first = format!("/v1/follow?host={B}&protocol=blog&feed=posts&from=start&count=1");
    until("eight events are left", async || {
        let line = b.http("GET", &first, "").await.1;
        serde_json::from_str::<Value>(&line).unwrap()["number"] == 13
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn the_states_of_traces_never_make_a_page_too_large() {
    let network = Network::new();
    let config = Config::new(name(B)).store(network.store(B).await.unwrap());
    let b = network.builder(config.propagate_traces(HostList::all()));
    let b = b.protocol(publisher(Feed::new("posts")));
    let b = b.start().await.unwrap();
    let largest = (512 << 10) - 672 - r#"{"text":""}"#.len();
    let sizes = [largest].into_iter().chain([1; 1000]);
    let events = sizes.map(|bytes| post("x".repeat(bytes)));
    b.feeds().publish_all("posts", "", events).await.unwrap();
    let state = format!("a={0},b={0}", "\"".repeat(250));
    let trace = format!("fe-0bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01-{state}");
    let traced = sql("UPDATE amorphos_events SET trace = $1").bind(trace);
    b.store().await.unwrap().execute(traced).await.unwrap();

    let a = network.start("a.example", []).await.unwrap();
    let mut reader = a.follow(POSTS).from_start().reader().await.unwrap();
    for number in 1..=1001 {
        assert_eq!(reader.next::<Post>().await.unwrap().number, number);
    }
}
