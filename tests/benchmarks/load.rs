//! The job that everyone is given, and how it is timed.

use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

pub(crate) const ROUNDS: usize = 5;
const ROUND: Duration = Duration::from_secs(1);

/// 256 bytes as JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Job {
    pub(crate) number: u64,
    pub(crate) text: String,
}

impl Job {
    pub(crate) fn new(number: u64) -> Self {
        Self {
            number: 1_000_000_000_000 + number,
            text: "x".repeat(222),
        }
    }
}

/// What a server does with a job.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Handler {
    Echoes,
    /// Yields once first, as one that waits for anything does.
    Yields,
}

impl Handler {
    pub(crate) async fn run<T>(self, job: T) -> T {
        if self == Self::Yields {
            tokio::task::yield_now().await;
        }
        job
    }
}

/// Makes one call, and checks that its job came back.
pub(crate) type Call = Arc<dyn Fn(u64) -> Pin<Box<dyn Future<Output = ()> + Send>> + Send + Sync>;

pub(crate) fn call<F: Future<Output = Job> + Send + 'static>(
    echo: impl Fn(&Job) -> F + Send + Sync + 'static,
) -> Call {
    assert_eq!(serde_json::to_string(&Job::new(0)).unwrap().len(), 256);
    Arc::new(move |number| {
        let job = Job::new(number);
        let echoed = echo(&job);
        Box::pin(async move { assert_eq!(echoed.await, job) })
    })
}

#[derive(Clone, Copy)]
pub(crate) struct Round {
    pub(crate) per_second: f64,
    pub(crate) p50: Duration,
    pub(crate) p99: Duration,
}

impl Round {
    pub(crate) fn of(mut latencies: Vec<Duration>, time: Duration) -> Self {
        latencies.sort_unstable();
        let (count, at) = (latencies.len(), |share: usize| {
            latencies[latencies.len() * share / 100]
        });
        Self {
            per_second: count as f64 / time.as_secs_f64(),
            p50: at(50),
            p99: at(99),
        }
    }
}

/// Keeps `in_flight` calls going, each from a task of its own, for one round.
pub(crate) async fn round(call: &Call, in_flight: usize) -> Round {
    let started = Instant::now();
    let caller = |index: usize| {
        let call = Arc::clone(call);
        tokio::spawn(async move {
            let (mut latencies, mut last) = (Vec::new(), Instant::now());
            while last - started < ROUND {
                call((latencies.len() * in_flight + index) as u64).await;
                let before = std::mem::replace(&mut last, Instant::now());
                latencies.push(last - before);
            }
            latencies
        })
    };
    let mut latencies = Vec::new();
    for task in (0..in_flight).map(caller).collect::<Vec<_>>() {
        latencies.extend(task.await.unwrap());
    }
    Round::of(latencies, started.elapsed())
}

pub(crate) fn median<T: Copy>(mut rounds: Vec<T>, key: impl Fn(&T) -> f64) -> T {
    rounds.sort_by(|a, b| key(a).total_cmp(&key(b)));
    rounds[rounds.len() / 2]
}

/// Prints a figure beside its target.
pub(crate) fn verdict(
    what: &str,
    figure: f64,
    target: impl std::ops::RangeBounds<f64> + std::fmt::Debug,
) {
    let met = if target.contains(&figure) {
        "met"
    } else {
        "MISSED"
    };
    println!("{what}: {figure:.2} (target {target:?}, {met})");
}
