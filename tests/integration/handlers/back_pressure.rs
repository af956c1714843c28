//! Calls past what a peer runs at once wait at the caller.

use std::time::Duration;

use amorphos::testing::Network;
use amorphos::{Context, ErrorKind, Host, Limits, Service};
use serde_json::{Value, json};
use tokio::task::JoinSet;

use super::shop;
use crate::support::federation::{Federation, Over};
use crate::support::lab::Lab;
use crate::support::wait::until;

const PATIENT: Duration = Duration::from_secs(600);

/// Starts `count` calls at once, and checks that each gets its own payload back.
async fn all_succeed(a: &Host, to: &str, count: usize) {
    let mut calls = JoinSet::new();
    for n in 0..count {
        let call = a.call::<_, Value>(to, &json!({"n": n})).timeout(PATIENT);
        calls.spawn(async move { assert_eq!(call.await.unwrap()["n"], n) });
    }
    calls.join_all().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn twenty_thousand_calls_at_once_all_succeed() {
    for (over, limit, count) in [
        (Over::PhoenixChannel, 1024, 20_000),
        (Over::HttpsJwt, 1024, 3000),
        (Over::PhoenixChannel, 3, 300),
    ] {
        let (hosts, lab, mut limits) = (Federation::new(over), Lab::new(), Limits::default());
        limits.running_per_peer = limit;
        let config = hosts.config("b.example").limits(limits);
        let b = hosts.start_with(config, [lab.protocol()]).await;
        let a = hosts.start("a.example", []).await;
        let release_when_all_wait = async {
            let waiting = || a.peers().first().map_or(0, |peer| peer.calls);
            let is_full = || lab.seen().len() >= limit - limit / 16;
            until("all wait", async || waiting() == count && is_full()).await;
            lab.release();
        };
        tokio::join!(
            all_succeed(&a, "b.example/lab/bench/hold", count),
            release_when_all_wait
        );
        assert!(b.stats().refused.is_empty(), "{:?}", b.stats().refused);
    }
}

#[tokio::test]
async fn a_call_that_times_out_while_it_waits_was_certainly_not_sent() {
    let (hosts, lab, mut limits) = (Federation::new(Over::Memory), Lab::new(), Limits::default());
    limits.running_per_peer = 1;
    let config = hosts.config("b.example").limits(limits);
    hosts.start_with(config, [lab.protocol()]).await;
    let a = hosts.start("a.example", []).await;
    let hold = |n| a.call::<_, Value>("b.example/lab/bench/hold", &json!({"n": n}));
    let first = tokio::spawn(hold(1).timeout(PATIENT).into_future());
    until("the first runs", async || lab.seen().len() == 1).await;
    let error = hold(2)
        .timeout(Duration::from_millis(50))
        .await
        .unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_been_delivered()),
        (ErrorKind::TimedOut, false)
    );
    until("its memory is freed", async || a.stats().queued_bytes == 0).await;
    lab.release();
    first.await.unwrap().unwrap();
    hold(3).timeout(PATIENT).await.unwrap();
    assert_eq!(lab.seen(), [json!({"n": 1}), json!({"n": 3})]);
}

#[tokio::test(start_paused = true)]
async fn calls_that_come_back_through_the_peer_are_not_stuck_behind_those_that_wait_for_them() {
    let via = |to: &'static str| {
        move |cx: Context, all: Value| async move { Ok(cx.call::<_, Value>(to, &all).await?) }
    };
    let network = Network::new();
    let at_b = Service::new("desk")
        .action("first", via("a.example/shop/desk/second"))
        .action("third", async |_: Context, all: Value| Ok(all));
    let at_a = Service::new("desk").action("second", via("b.example/shop/desk/third"));
    network.start("b.example", [shop(at_b)]).await.unwrap();
    let a = network.start("a.example", [shop(at_a)]).await.unwrap();
    all_succeed(&a, "b.example/shop/desk/first", 2000).await;
}
