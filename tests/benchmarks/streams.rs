//! A stream of small items, beside tonic's server streaming.

use std::time::{Duration, Instant};

use amorphos::{Action, Context, Host, HostName, Protocol, Service};
use futures_util::{Stream, StreamExt, stream};

use crate::load::{Job, ROUNDS, median, verdict};
use crate::process::{figures, kib};
use crate::rivals::Certificates;
use crate::{durable, hosts, tonic};

const JOBS: Action<(), Job> = Action::new("bench", "tap", "jobs");

/// Gives the reader, and the name of the host that streams without end.
async fn start(is_distant: bool) -> (Host, HostName) {
    let [config, of_b] = durable::two_hosts(is_distant).await;
    let jobs = async |_: Context, (): ()| Ok(stream::iter(0..).map(|n| Ok(Job::new(n))));
    let tap = Service::new("tap").streaming_action(JOBS, jobs);
    let b = amorphos::builder(of_b);
    let b = b
        .protocol(Protocol::new("bench", "1.0.0").service(tap))
        .start()
        .await
        .unwrap();
    (hosts::start(config).await, b.name().clone())
}

async fn ours((reader, from): &(Host, HostName)) -> impl Stream<Item = Job> + use<> {
    reader
        .stream(JOBS.at(from), &())
        .await
        .unwrap()
        .map(Result::unwrap)
}

/// Items a second.
async fn rate(jobs: impl Stream<Item = Job>, count: u64) -> f64 {
    let (mut jobs, started) = (Box::pin(jobs), Instant::now());
    for number in 0..count {
        assert_eq!(jobs.next().await, Some(Job::new(number)));
    }
    count as f64 / started.elapsed().as_secs_f64()
}

/// Prints the MiB of both hosts together, soon after the reader has stopped, and `seconds` later.
pub(crate) async fn memory(seconds: u64) {
    let hosts = start(false).await;
    let mut jobs = Box::pin(ours(&hosts).await);
    rate(&mut jobs, 100_000).await;
    for seconds in [2, seconds] {
        tokio::time::sleep(Duration::from_secs(seconds)).await;
        println!("{}", kib(std::process::id(), "RssAnon") / 1024.0);
    }
}

pub(crate) async fn compare() {
    let (near, far, certificates) = (start(false).await, start(true).await, Certificates::new());
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        rounds.push([
            rate(ours(&near).await, 500_000).await,
            rate(tonic::stream(&certificates).await, 500_000).await,
            rate(ours(&far).await, 50_000).await,
        ]);
    }
    let [near, tonic, far] =
        std::array::from_fn(|at| median(rounds.clone(), |round| round[at])[at]);
    println!("items a second: {near:.0}; tonic {tonic:.0}");
    verdict("a stream over tonic's", near / tonic, 1.5..);
    verdict("items a second at a round trip of 200 ms", far, 10_000.0..);
    let [early, late] = figures("streams-stopped=8");
    verdict("MiB added in 8 s of a stopped reader", late - early, ..1.0);
}
