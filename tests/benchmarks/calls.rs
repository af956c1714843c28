//! Calls per second, ours and the rivals'.

use amorphos::dev::Loopback;

use crate::load::{self, Call, Handler, ROUNDS, Round, median, verdict};
use crate::rivals::{self, Certificates};
use crate::{hosts, plot, tarpc, tonic};

const IN_FLIGHT: [usize; 2] = [1, 256];

pub(crate) struct Row {
    pub(crate) name: &'static str,
    pub(crate) in_flight: usize,
    pub(crate) round: Round,
}

pub(crate) async fn ours(protocol: &str, handler: Handler) -> Call {
    let loopback = Loopback::new(["a.example", "b.example"]).unwrap();
    let start = |name| {
        hosts::start_with(
            loopback.config(name).unwrap().connections([protocol]),
            handler,
        )
    };
    hosts::echo(&start("a.example").await, start("b.example").await.name())
}

/// Runs one of ours alone, for a profiler. `yields` is `phoenix-channel` with a handler that does.
pub(crate) async fn profile(name: &str, in_flight: usize) {
    let call = match name {
        "yields" => ours("phoenix-channel", Handler::Yields).await,
        protocol => ours(protocol, Handler::Echoes).await,
    };
    for _ in 0..ROUNDS {
        println!("{:.0}/s", load::round(&call, in_flight).await.per_second);
    }
}

pub(crate) async fn compare(plot: Option<&str>) {
    let certificates = Certificates::new();
    let (nats, _servers) = rivals::nats(&certificates).await;
    let contestants = [
        (
            "phoenix-channel",
            ours("phoenix-channel", Handler::Echoes).await,
        ),
        ("https-jwt", ours("https-jwt", Handler::Echoes).await),
        ("tarpc", tarpc::start(&certificates, Handler::Echoes).await),
        (
            "tonic",
            tonic::start(&certificates, Handler::Echoes, 1).await,
        ),
        (
            "tonic, four connections",
            tonic::start(&certificates, Handler::Echoes, 4).await,
        ),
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
        (
            "yielding: phoenix-channel",
            ours("phoenix-channel", Handler::Yields).await,
        ),
        (
            "yielding: tarpc",
            tarpc::start(&certificates, Handler::Yields).await,
        ),
        (
            "yielding: tonic",
            tonic::start(&certificates, Handler::Yields, 1).await,
        ),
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
    for (count, handler, target) in [
        (256, "", 2.0),
        (256, "yielding: ", 1.5),
        (1, "", 1.4),
        (1, "yielding: ", 1.2),
    ] {
        let rate = |name| best(&format!("{handler}{name}"), Some(count));
        let fastest = ["tarpc", "tonic", "jsonrpsee", "NATS"]
            .map(rate)
            .into_iter()
            .fold(0.0, f64::max);
        verdict(
            &format!("{handler}phoenix-channel over the fastest rival, {count} in flight"),
            rate("phoenix-channel") / fastest,
            target..,
        );
    }
    verdict(
        "https-jwt over jsonrpsee HTTPS/1.1, 1 in flight",
        best("https-jwt", Some(1)) / best("jsonrpsee HTTPS/1.1", Some(1)),
        0.9..,
    );
    if let Some(file) = plot {
        std::fs::write(file, plot::draw(&rows)).unwrap();
    }
}
