//! One send each to a crowd of peers that are down, beside a healthy one.

use std::time::{Duration, Instant};

use amorphos::HostName;
use amorphos::dev::Loopback;
use futures_util::StreamExt;

use crate::hosts::{self, ECHO};
use crate::load::{self, Job, ROUNDS, median, verdict};
use crate::process::{busy_micros, figures, kib};

const PEERS: usize = 10_000;
/// By then every peer is probed about once a minute.
const SETTLING: Duration = Duration::from_secs(90);
const WATCHED: Duration = Duration::from_secs(60);

/// Prints the figures that [`compare`] reads, in a process of its own.
pub(crate) async fn measure(count: usize) {
    let loopback = Loopback::new(["a.example", "b.example", "down.example"]).unwrap();
    let (folder, closed) = (hosts::folder(), loopback.address("down.example").unwrap());
    let names: Vec<HostName> = (0..count)
        .map(|n| format!("down{n}.example").parse().unwrap())
        .collect();
    let config = loopback
        .config("a.example")
        .unwrap()
        .data_dir(folder.path());
    let a = hosts::start(
        names
            .iter()
            .fold(config, |config, name| config.resolve(name.clone(), closed)),
    )
    .await;
    let b = hosts::start(loopback.config("b.example").unwrap()).await;
    a.store().await.unwrap();
    let call = hosts::echo(&a, b.name());
    let healthy_rate = async || {
        let mut rates = Vec::new();
        for _ in 0..ROUNDS {
            rates.push(load::round(&call, 256).await.per_second);
        }
        median(rates, |rate| *rate)
    };
    let alone = healthy_rate().await;

    let mut times = Vec::new();
    for fifth in names.chunks(count / 5) {
        let started = Instant::now();
        let sends: Vec<_> = fifth
            .iter()
            .map(|name| a.send(ECHO.at(name), &Job::new(1)).into_future())
            .collect();
        let stored = futures_util::stream::iter(sends).buffer_unordered(16);
        stored
            .for_each(async |receipt| drop(receipt.unwrap()))
            .await;
        times.push(started.elapsed());
    }
    tokio::time::sleep(SETTLING).await;
    let before = busy_micros();
    tokio::time::sleep(WATCHED).await;
    let busy = (busy_micros() - before) / WATCHED.as_micros() as f64;
    let peak = kib(std::process::id(), "VmHWM") / 1024.0;
    let beside = healthy_rate().await;
    assert_eq!(a.outbox().backlog().await.unwrap().len(), count);
    println!(
        "{peak} {busy} {} {}",
        times[4].div_duration_f64(times[0]),
        beside / alone
    );
}

pub(crate) fn compare() {
    let [peak, busy, storing, healthy] = figures(&format!("down-peers={PEERS}"));
    verdict(
        "MiB at most, with a send each to 10,000 peers that are down",
        peak,
        ..128.0,
    );
    println!("their probes take {:.1} % of one processor", busy * 100.0);
    verdict(
        "time to store the last fifth over the first",
        storing,
        ..1.5,
    );
    verdict(
        "a healthy peer's rate beside them over its rate alone",
        healthy,
        0.9..,
    );
}
