//! Calls per second, ours and the rivals'.

use amorphos::dev::Loopback;

use crate::load::{self, Call, ROUNDS, Round, median, verdict};
use crate::rivals::{self, Certificates};
use crate::{hosts, plot};

const IN_FLIGHT: [usize; 3] = [1, 64, 256];

pub(crate) struct Row {
    pub(crate) name: &'static str,
    pub(crate) in_flight: usize,
    pub(crate) round: Round,
}

async fn ours(protocol: &str) -> Call {
    let loopback = Loopback::new(["a.example", "b.example"]).unwrap();
    let start = |name| hosts::start(loopback.config(name).unwrap().connections([protocol]));
    hosts::echo(&start("a.example").await, start("b.example").await.name())
}

/// Runs one of ours alone, for a profiler.
pub(crate) async fn profile(protocol: &str, in_flight: usize) {
    let call = ours(protocol).await;
    for _ in 0..ROUNDS {
        println!("{:.0}/s", load::round(&call, in_flight).await.per_second);
    }
}

pub(crate) async fn compare(plot: Option<&str>) {
    let certificates = Certificates::new();
    let (nats, _servers) = rivals::nats(&certificates).await;
    let contestants = [
        ("phoenix-channel", ours("phoenix-channel").await),
        ("https-jwt", ours("https-jwt").await),
        ("jsonrpsee WSS", rivals::jsonrpsee_wss(&certificates).await),
        (
            "jsonrpsee HTTPS/1.1",
            rivals::jsonrpsee_https(&certificates, "http/1.1").await,
        ),
        (
            "jsonrpsee HTTPS/2",
            rivals::jsonrpsee_https(&certificates, "h2").await,
        ),
        ("NATS, two servers", nats),
    ];
    // Everyone takes a turn at every load in each round, so that a slow spell of the machine hits
    // all alike: one target compares rates at different loads.
    let mut rounds = IN_FLIGHT.map(|_| vec![Vec::new(); contestants.len() + 1]);
    for _ in 0..=ROUNDS {
        for (rounds, in_flight) in rounds.iter_mut().zip(IN_FLIGHT) {
            for (index, (_, call)) in contestants.iter().enumerate() {
                rounds[index].push(load::round(call, in_flight).await);
            }
            rounds[contestants.len()].push(rivals::ceiling(&certificates, in_flight).await);
        }
    }
    let mut rows = Vec::new();
    for (rounds, in_flight) in rounds.into_iter().zip(IN_FLIGHT) {
        let names = contestants
            .iter()
            .map(|(name, _)| *name)
            .chain(["bare WebSocket echo"]);
        for (name, rounds) in names.zip(rounds) {
            // The first round is for warming up.
            rows.push(Row {
                name,
                in_flight,
                round: median(rounds[1..].to_vec(), |round| round.per_second),
            });
        }
    }

    println!("| | in flight | calls/s | p50 µs | p99 µs |\n| --- | --: | --: | --: | --: |");
    for Row {
        name,
        in_flight,
        round,
    } in &rows
    {
        println!(
            "| {name} | {in_flight} | {:.0} | {} | {} |",
            round.per_second,
            round.p50.as_micros(),
            round.p99.as_micros()
        );
    }
    let best = |name: &str, in_flight: Option<usize>| {
        let fitting = rows.iter().filter(|row| {
            row.name.starts_with(name) && in_flight.is_none_or(|count| count == row.in_flight)
        });
        fitting.map(|row| row.round.per_second).fold(0.0, f64::max)
    };
    let against_wss =
        |count| best("phoenix-channel", Some(count)) / best("jsonrpsee WSS", Some(count));
    verdict(
        "phoenix-channel over jsonrpsee WSS, 256 in flight",
        against_wss(256),
        4.0..,
    );
    verdict(
        "phoenix-channel over jsonrpsee WSS, 1 in flight",
        against_wss(1),
        0.9..,
    );
    verdict(
        "https-jwt, 256 in flight, over jsonrpsee HTTPS at its best",
        best("https-jwt", Some(256)) / best("jsonrpsee HTTPS", None),
        5.0..,
    );
    if let Some(file) = plot {
        std::fs::write(file, plot::draw(&rows)).unwrap();
    }
}
