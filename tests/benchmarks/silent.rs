//! A healthy peer beside peers that accept connections and never say a word.

use amorphos::HostName;
use amorphos::dev::Loopback;

use crate::hosts::{self, ECHO};
use crate::load::{self, Job, ROUNDS, median, verdict};

/// Calls per second to the healthy peer, while each silent one has 100 sends and 10 calls waiting.
async fn beside(silent: usize) -> f64 {
    let (loopback, folder) = (
        Loopback::new(["a.example", "b.example"]).unwrap(),
        hosts::folder(),
    );
    let mute = amorphos::net::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let names: Vec<HostName> = (0..silent)
        .map(|n| format!("silent{n}.example").parse().unwrap())
        .collect();
    let config = loopback
        .config("a.example")
        .unwrap()
        .data_dir(folder.path());
    let a = hosts::start(names.iter().fold(config, |config, name| {
        config.resolve(name.clone(), mute.local_addr().unwrap())
    }))
    .await;
    let b = hosts::start(loopback.config("b.example").unwrap()).await;
    for name in &names {
        a.outbox()
            .send_all((0..100).map(|n| a.send(ECHO.at(name), &Job::new(n))))
            .await
            .unwrap();
        for n in 0..10 {
            let call = a.call(ECHO.at(name), &Job::new(n));
            a.spawn(async { _ = call.await.unwrap_err() });
        }
    }
    let call = hosts::echo(&a, b.name());
    load::round(&call, 256).await;
    let rate = load::round(&call, 256).await.per_second;
    assert_eq!(
        a.peers().iter().filter(|peer| peer.calls == 10).count(),
        silent
    );
    tokio::join!(a.abort(), b.abort());
    rate
}

pub(crate) async fn compare() {
    let (mut alone, mut crowded) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        alone.push(beside(0).await);
        crowded.push(beside(100).await);
    }
    let [alone, crowded] = [alone, crowded].map(|rates| median(rates, |rate| *rate));
    println!("a healthy peer alone: {alone:.0}/s; beside 100 silent ones: {crowded:.0}/s");
    verdict(
        "its rate beside them over its rate alone",
        crowded / alone,
        0.9..,
    );
}
