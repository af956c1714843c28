//! One host with many linked peers. The peers are in another process, so that the memory and
//! processor time measured are the hub's alone.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use amorphos::dev::Authority;
use amorphos::net::{AddressPolicy, Pem};
use amorphos::{Config, Host, HostName};

use crate::hosts::{self, ECHO};
use crate::load::{Job, ROUNDS, median, verdict};
use crate::process::{Killed, again, busy_micros, figures, kib};

const CALLS: u64 = 20_000;

/// The authority's certificate, and a certificate and key for 127.0.0.1.
type Pems = [String; 3];

async fn start([authority, certificate, key]: &Pems) -> Host {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let config =
        Config::new(listener.local_addr().unwrap().to_string().parse().unwrap()).listener(listener);
    let config = config
        .certificate(Pem::text(certificate), Pem::text(key))
        .trust(Pem::text(authority));
    hosts::start(config.address_policy(AddressPolicy::loopback())).await
}

/// Prints the names of `count` hosts, and serves until its standard input closes.
pub(crate) async fn peers(count: usize) {
    let mut lines = std::io::stdin();
    let mut first = String::new();
    lines.read_line(&mut first).unwrap();
    let pems = serde_json::from_str(&first).unwrap();
    for _ in 0..count {
        println!("{}", start(&pems).await.name());
    }
    _ = tokio::task::spawn_blocking(move || std::io::copy(&mut lines, &mut std::io::sink())).await;
}

/// Prints KiB of memory for each peer, and microseconds of processor time for each call.
pub(crate) async fn hub(count: usize) {
    let authority = Authority::new().unwrap();
    let issued = authority.issue(&"127.0.0.1".parse().unwrap()).unwrap();
    let pems: Pems = [
        authority.certificate().to_owned(),
        issued.certificate,
        issued.key,
    ];
    let mut others = Killed(
        again(&format!("crowd-peers={count}"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    writeln!(
        others.0.stdin.as_mut().unwrap(),
        "{}",
        serde_json::json!(pems)
    )
    .unwrap();
    let names = BufReader::new(others.0.stdout.take().unwrap())
        .lines()
        .take(count);
    let names: Vec<HostName> = names.map(|name| name.unwrap().parse().unwrap()).collect();

    let hub = start(&pems).await;
    let before = kib(std::process::id(), "VmRSS");
    let mut costs = Vec::new();
    for _ in 0..=ROUNDS {
        let started = busy_micros();
        for (number, name) in (0..CALLS).zip(names.iter().cycle()) {
            assert_eq!(
                hub.call(ECHO.at(name), &Job::new(number)).await.unwrap(),
                Job::new(number)
            );
        }
        costs.push((busy_micros() - started) / CALLS as f64);
    }
    let memory = (kib(std::process::id(), "VmRSS") - before) / count as f64;
    assert_eq!(
        hub.peers()
            .iter()
            .filter(|peer| peer.links[0].protocol == "phoenix-channel")
            .count(),
        count
    );
    println!("{memory} {}", median(costs[1..].to_vec(), |cost| *cost));
}

pub(crate) fn compare() {
    let ([_, few], [memory, many]) = (figures("crowd-hub=100"), figures("crowd-hub=1000"));
    println!(
        "processor time for a call, to each peer in turn: {few:.1} µs with 100, {many:.1} µs with 1,000"
    );
    verdict("KiB for each of 1,000 linked peers", memory, ..96.0);
    verdict(
        "cost of a call with 1,000 over that with 100",
        many / few,
        ..=1.3,
    );
}
