//! Real daemons whose wall clocks are stepped.

use std::time::Duration;

use crate::support::daemon::{Daemon, Site};
use crate::support::wait::until;

/// Has the daemon read the offset of its wall clock from a file, which [`set_clock`] writes.
pub(super) fn fake_clock(daemon: &mut Daemon) {
    let library = format!(
        "/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1",
        std::env::consts::ARCH
    );
    assert!(std::fs::exists(&library).unwrap(), "install libfaketime");
    set_clock(daemon, 0);
    daemon.set("LD_PRELOAD", library);
    daemon.set("FAKETIME_TIMESTAMP_FILE", daemon.path("clock").display());
    daemon.set("FAKETIME_CACHE_DURATION", 1);
    daemon.set("FAKETIME_DONT_FAKE_MONOTONIC", 1);
    // With this on, glibc's timed waits on the monotonic clock end at once.
    daemon.set("FAKETIME_FORCE_MONOTONIC_FIX", 0);
}

pub(super) fn set_clock(daemon: &Daemon, seconds: i64) {
    daemon.write("clock.new", format!("{seconds:+}\n"));
    std::fs::rename(daemon.path("clock.new"), daemon.path("clock")).unwrap();
}

/// A sender whose message has been tried, and the receiver, which has not started.
async fn waiting_send() -> (Daemon, Daemon) {
    let site = Site::new(["a.example", "b.example"]);
    let (mut a, mut b) = (
        site.daemon("a.example", ""),
        site.daemon("b.example", "[example]\nallow = ['*']"),
    );
    fake_clock(&mut a);
    fake_clock(&mut b);
    a.start().await;
    let send = [
        "send",
        "b.example",
        "example",
        "repository",
        "post-example",
        r#"{"text": "kept"}"#,
    ];
    a.run(&send).await.ok();
    (a, b)
}

async fn assert_delivered(a: &Daemon) {
    until("the outbox is empty", async || {
        let waiting = a.run(&["outbox", "list", "--json"]).await.lines();
        assert!(
            waiting.iter().all(|entry| entry["state"] != "dead"),
            "{waiting:?}"
        );
        waiting.is_empty()
    })
    .await;
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn a_step_of_the_clock_in_either_direction_neither_stalls_nor_ends_a_send() {
    for step in [-3600, 30 * 86_400] {
        let (a, mut b) = waiting_send().await;
        set_clock(&a, step);
        set_clock(&b, step);
        tokio::time::sleep(Duration::from_secs(3)).await;
        b.start().await;
        assert_delivered(&a).await;
    }
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn days_for_which_the_sender_was_off_do_not_count_towards_expiry() {
    let (mut a, mut b) = waiting_send().await;
    a.kill().await;
    set_clock(&a, 4 * 86_400);
    set_clock(&b, 4 * 86_400);
    b.start().await;
    a.start().await;
    assert_delivered(&a).await;
}
