//! The benchmarks behind `docs/performance.md`. They need Linux, PostgreSQL, nginx, curl, openssl, and `nats-server` 2.10
//! or later.
//!
//! `cargo bench -p amorphos-benchmarks --features peers` runs all but the soak. Name parts after `--` to
//! run only those: `calls`, `overheads`, `durable`, `silent`, `down`, `crowd`, `backlog`, `feeds`,
//! `files`, `streams`, `statements`, `daemon`, `soak`.
//! With `--plot FILE`, `calls` also draws its results.

mod backlog;
mod calls;
mod crowd;
mod daemon;
mod down;
mod durable;
mod feeds;
mod files;
mod hosts;
mod jetstream;
mod load;
#[allow(unused, reason = "the daemon and its tests use the rest")]
#[path = "../../amorphos-cli/src/daemon/logging/mod.rs"]
mod logging;
mod overheads;
mod plot;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../integration/support/postgres.rs"]
mod postgres;
mod process;
mod rivals;
mod silent;
mod statements;
#[allow(unused, reason = "the daemon and its tests use the rest")]
#[path = "../../amorphos-cli/src/stderr.rs"]
mod stderr;
mod streams;
mod tarpc;
mod tonic;

/// What the daemon's log needs of its neighbour.
mod telemetry {
    use tracing_subscriber::{Layer, Registry};

    pub(crate) type SpanLayer = Box<dyn Layer<Registry> + Send + Sync>;
}

fn main() {
    let mut words: Vec<_> = std::env::args()
        .skip(1)
        .filter(|word| word != "--bench")
        .collect();
    let plot = words
        .iter()
        .position(|word| word == "--plot")
        .map(|at| words.drain(at..at + 2).nth(1).unwrap());
    if words.is_empty() {
        words = [
            "calls",
            "overheads",
            "durable",
            "silent",
            "down",
            "crowd",
            "backlog",
            "feeds",
            "files",
            "streams",
            "statements",
            "daemon",
        ]
        .map(String::from)
        .into();
    }
    let runtime = tokio::runtime::Runtime::new().unwrap();
    for word in words {
        let (plot, before) = (plot.clone(), process::ticks());
        let is_whole_part = !word.contains('=');
        // On a worker, as an application's own tasks would be.
        let part = runtime.spawn(async move {
            match word.split('=').collect::<Vec<_>>()[..] {
                ["calls"] => calls::compare(plot.as_deref()).await,
                ["profile", name, in_flight] => {
                    calls::profile(name, in_flight.parse().unwrap()).await
                }
                ["overheads"] => overheads::compare(),
                ["calls-with-log", has_log] => overheads::rate(has_log == "true").await,
                ["durable"] => durable::compare().await,
                ["profile-durable", setting] => durable::profile(setting).await,
                ["silent"] => silent::compare().await,
                ["down"] => down::compare(),
                ["down-peers", count] => down::measure(count.parse().unwrap()).await,
                ["crowd"] => crowd::compare(),
                ["crowd-hub", count] => crowd::hub(count.parse().unwrap()).await,
                ["crowd-peers", count] => crowd::peers(count.parse().unwrap()).await,
                ["feeds"] => feeds::compare().await,
                ["feeds-followers", count, events] => {
                    feeds::followers(count.parse().unwrap(), events.parse().unwrap()).await
                }
                ["feeds-publisher", followers, events] => {
                    feeds::publisher(followers.parse().unwrap(), events.parse().unwrap()).await
                }
                ["files"] => files::compare().await,
                ["files-memory", gib] => files::memory(gib.parse().unwrap()).await,
                ["streams"] => streams::compare().await,
                ["streams-stopped", seconds] => streams::memory(seconds.parse().unwrap()).await,
                ["statements"] => statements::compare().await,
                ["daemon"] => daemon::idle().await,
                ["soak"] => daemon::soak().await,
                ["backlog"] => backlog::compare(),
                ["backlog-of", count] => backlog::measure(count.parse().unwrap()).await,
                _ => panic!("there is no benchmark {word:?}"),
            }
        });
        runtime.block_on(part).unwrap();
        if is_whole_part {
            let after = process::ticks();
            let stolen = 100.0 * (after.stolen - before.stolen) / (after.all - before.all);
            println!("(a hypervisor withheld {stolen:.0} % of the processors' time)\n");
        }
    }
}
