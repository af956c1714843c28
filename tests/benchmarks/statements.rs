//! Checking statements of one known host, beside checking bare Ed25519 signatures of the same length.

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use amorphos::connection::{Directory, async_trait};
use amorphos::testing::Network;
use amorphos::{Config, Error, Host, HostInfo, HostName};
use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, ParsedPublicKey};

use crate::load::{Job, ROUNDS, median, verdict};

const STATEMENTS: u64 = 20_000;

/// Gives one host's information, and counts how often it is asked.
struct Counting(Host, Arc<AtomicUsize>);

#[async_trait]
impl Directory for Counting {
    async fn fetch(&self, _: &HostName) -> Result<HostInfo, Error> {
        self.1.fetch_add(1, Relaxed);
        Ok(self.0.info())
    }
}

pub(crate) async fn compare() {
    let (network, fetches) = (Network::new(), Arc::new(AtomicUsize::new(0)));
    let issuer = network.start("a.example", []).await.unwrap();
    let store = network.store("c.example").await.unwrap();
    let checker = network.builder(Config::new("c.example".parse().unwrap()).store(store));
    let checker = checker.directory(Counting(issuer.clone(), fetches.clone()));
    let checker = checker.start().await.unwrap();

    let pair = Ed25519KeyPair::generate().unwrap();
    let key = ParsedPublicKey::new(&ED25519, pair.public_key()).unwrap();
    let mut samples = Vec::new();
    for number in 0..STATEMENTS {
        let statement = issuer.sign("bench/job", &Job::new(number)).await.unwrap();
        let signed = statement.as_str().rsplit_once('.').unwrap().0.to_owned();
        samples.push((statement, pair.sign(signed.as_bytes()), signed));
    }

    let rate = |began: Instant| STATEMENTS as f64 / began.elapsed().as_secs_f64();
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let began = Instant::now();
        for (_, signature, signed) in &samples {
            key.verify_sig(signed.as_bytes(), signature.as_ref())
                .unwrap();
        }
        let (bare, began) = (rate(began), Instant::now());
        for (statement, ..) in &samples {
            black_box(checker.verify("bench/job", statement).await.unwrap());
        }
        rounds.push((bare, rate(began)));
    }
    let (bare, ours) = median(rounds, |(bare, ours)| ours / bare);
    println!("on one thread, bare Ed25519: {bare:.0}/s; statements of 256 bytes: {ours:.0}/s");
    verdict("statements over bare Ed25519", ours / bare, 0.8..);
    verdict(
        "requests to the issuer",
        fetches.load(Relaxed) as f64,
        ..=1.0,
    );
    tokio::join!(issuer.abort(), checker.abort());
}
