//! A large backlog for a dead peer: what it costs in memory, and how fast it drains.

use std::time::Instant;

use amorphos::dev::Loopback;
use amorphos_example::{LIST_EXAMPLES, POST_EXAMPLE, Page};

use crate::durable::until_answered;
use crate::hosts::{self, post};
use crate::load::{median, verdict};
use crate::process::{figures, kib};

const BATCH: usize = 1000;
/// Fewer than elsewhere, since each takes minutes.
const ROUNDS: usize = 3;

/// Prints the MiB that the backlog added at its peak, and the messages per second as it drained.
pub(crate) async fn measure(count: usize) {
    let (loopback, folder) = (
        Loopback::new(["a.example", "b.example"]).unwrap(),
        hosts::folder(),
    );
    let start_b = || {
        hosts::start_repository(
            loopback
                .config("b.example")
                .unwrap()
                .data_dir(folder.path().join("b")),
        )
    };
    let b = start_b().await;
    b.shutdown().await;
    let a = hosts::start(
        loopback
            .config("a.example")
            .unwrap()
            .data_dir(folder.path().join("a")),
    )
    .await;
    a.store().await.unwrap();

    let before = kib(std::process::id(), "VmRSS");
    for _ in 0..count / BATCH {
        a.outbox()
            .send_all((0..BATCH).map(|_| a.send(POST_EXAMPLE.at(b.name()), &post())))
            .await
            .unwrap();
    }
    assert_eq!(a.outbox().backlog().await.unwrap()[0].pending, count as u64);
    let added = (kib(std::process::id(), "VmHWM") - before) / 1024.0;

    let (b, started) = (start_b().await, Instant::now());
    hosts::echo(&b, a.name())(0).await;
    until_answered(&a, count).await;
    let rate = count as f64 / started.elapsed().as_secs_f64();
    assert_eq!(
        a.call(LIST_EXAMPLES.at(b.name()), &Page::new(0, 0))
            .await
            .unwrap()
            .total,
        count as u64
    );
    tokio::join!(a.shutdown(), b.shutdown());
    println!("{added} {rate}");
}

pub(crate) fn compare() {
    let (mut small, mut large) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        small.push(figures("backlog-of=100000"));
        large.push(figures("backlog-of=1000000"));
    }
    let [[_, small], [added, large]] = [small, large].map(|runs| median(runs, |[_, rate]| *rate));
    println!("a backlog of 100,000 drains at {small:.0}/s, and one of 1,000,000 at {large:.0}/s");
    verdict("MiB added by a backlog of 1,000,000", added, ..64.0);
    verdict("its rate over that of 100,000", large / small, 0.8..);
}
