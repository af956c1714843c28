//! How many streams a host serves, and how much they make it hold.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use amorphos::{Config, Limits};
use tokio::time::sleep;

use super::{ENDLESS, Pair, expect, last_error, open, wanted};
use crate::support::federation::name;

#[tokio::test(start_paused = true)]
async fn one_stream_too_many_is_overloaded_for_a_peer_and_in_all() {
    let pair = Pair::with(|limits| (limits.running_per_peer, limits.running_total) = (8, 12)).await;
    let c = pair.network.start("c.example", []).await.unwrap();
    let d = pair.network.start("d.example", []).await.unwrap();
    let refused = async |reader, limit| {
        let error = open(reader, wanted(0, 0, "wait")).await.unwrap_err();
        assert!(
            error.code() == Some("overloaded") && error.to_string().contains(limit),
            "{error}"
        );
    };
    let held = [pair.open(0, 0, "wait").await, pair.open(0, 0, "wait").await];
    refused(&pair.a, "running-per-peer").await;
    let _third = open(&c, wanted(0, 0, "wait")).await.unwrap();
    refused(&d, "running-total").await;
    drop(held);
    sleep(Duration::from_secs(1)).await;
    open(&d, wanted(0, 0, "wait")).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_requests_of_open_streams_count_as_running_bytes() {
    let pair = Pair::with(|limits| limits.running_bytes_per_peer = 25_000).await;
    let large = || open(&pair.a, wanted(ENDLESS, 1000, &"x".repeat(10_000)));
    let _first = large().await.unwrap();
    assert_eq!(large().await.unwrap_err().code(), Some("overloaded"));
}

#[tokio::test(start_paused = true)]
async fn stalled_streams_share_a_budget_and_stop_no_other() {
    let pair = Pair::with(|limits| limits.queued_bytes_per_peer = 2 << 20).await;
    let mut stalled = Vec::new();
    for _ in 0..10 {
        let mut items = pair.open(ENDLESS, 4000, "").await;
        expect(&mut items, 0..200).await;
        stalled.push(items);
    }
    sleep(Duration::from_secs(60)).await;
    let unread = (pair.abacus.made.load(SeqCst) - 10 * 200) * 4000;
    // Each stream has one part beyond the budget, and two that the reader's host has confirmed.
    assert!(unread < (1 << 20) + 10 * 4 * (64 << 10), "{unread}");
    assert!((1..=1 << 20).contains(&pair.b.stream_stats().buffered_bytes));
    expect(&mut pair.open(500, 4000, "end").await, 0..500).await;
}

#[tokio::test(start_paused = true)]
async fn parts_fit_a_reader_with_lower_limits_and_pulls_use_none_of_its_rate() {
    let pair = Pair::with(|limits| limits.requests_per_second = Some(2)).await;
    let mut limits = Limits::default();
    limits.packet.payload_bytes = 2000;
    let config = Config::new(name("c.example")).limits(limits);
    let c = pair.network.builder(config).start().await.unwrap();
    expect(
        &mut open(&c, wanted(500, 100, "end")).await.unwrap(),
        0..500,
    )
    .await;
    let mut items = open(&c, wanted(1, 2000, "end")).await.unwrap();
    assert_eq!(last_error(&mut items).await.code(), Some("too-large"));
    let third = open(&c, wanted(0, 0, "end")).await.unwrap_err();
    assert_eq!(third.code(), Some("overloaded"));
}
