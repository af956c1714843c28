//! Seeded runs of three hosts through loss, repeats, delay, partitions and crashes.

use std::time::Duration;

use amorphos::testing::{Faults, Network};
use amorphos::{Host, Protocol};
use tokio::time::sleep;

use super::diary::{Diary, Line, WRITE, line, texts, waiting};
use crate::support::federation::name;

const HOSTS: [&str; 3] = ["a.example", "b.example", "c.example"];
const STEPS: usize = 24;

/// `a` writes to `b`, whose handler sends a copy on to `c`. Returns what went wrong.
async fn simulate(seed: u64, protocol: fn(&Diary) -> Protocol) -> Result<(), String> {
    let (mut random, network, diary) = (
        fastrand::Rng::with_seed(seed),
        Network::seeded(seed),
        Diary::default(),
    );
    // The hosts draw their jitter from this thread's generator.
    fastrand::seed(seed);
    let mut hosts: Vec<Host> = Vec::new();
    for from in HOSTS {
        hosts.push(network.start(from, [protocol(&diary)]).await.unwrap());
        for to in HOSTS {
            let faults = Faults::default()
                .loss(random.f64() * 0.3)
                .repeat(random.f64() * 0.4);
            network.set_faults(
                from,
                to,
                faults.jitter(Duration::from_millis(random.u64(..4000))),
            );
        }
    }
    let mut sent = Vec::new();
    for step in 0..STEPS {
        let (index, other) = (random.usize(..3), HOSTS[random.usize(..3)]);
        match random.u8(..10) {
            0 => network.cut(HOSTS[index], other),
            1 => network.mend(HOSTS[index], other),
            2 | 3 => {
                hosts[index].abort().await;
                sleep(Duration::from_millis(random.u64(..3000))).await;
                hosts[index] = network
                    .start(HOSTS[index], [protocol(&diary)])
                    .await
                    .unwrap();
            }
            _ => {
                let key = ["x", "y", "-"][random.usize(..3)];
                let pause =
                    |random: &mut fastrand::Rng| Some(Duration::from_millis(random.u64(..600)));
                let text = format!("{key}{step:02}");
                let told = Line {
                    copy_to: Some(name("c.example")),
                    wait_before: pause(&mut random),
                    wait_after: pause(&mut random),
                    ..line(&text)
                };
                let send = hosts[0].send(WRITE.at(hosts[1].name()), &told);
                if key == "-" {
                    send
                } else {
                    send.order_key(key)
                }
                .await
                .unwrap();
                sent.push(text);
            }
        }
        sleep(Duration::from_millis(random.u64(..1500))).await;
    }
    for (from, to) in HOSTS.iter().flat_map(|from| HOSTS.map(|to| (from, to))) {
        network.mend(from, to);
        network.set_faults(from, to, Faults::default());
    }
    for _ in 0..40 {
        sleep(Duration::from_secs(15)).await;
        if waiting(&hosts[0]).await.is_empty() && waiting(&hosts[1]).await.is_empty() {
            break;
        }
    }
    let (written, copied) = (texts(&hosts[1]).await, texts(&hosts[2]).await);
    for host in hosts {
        host.abort().await;
    }
    check(sent, written, &copied)
}

fn check(mut sent: Vec<String>, mut written: Vec<String>, copied: &[String]) -> Result<(), String> {
    if written != copied {
        return Err(format!("b wrote {written:?}, but c got {copied:?}"));
    }
    // Texts without a key may come in any order, and the rest keep theirs.
    written.sort_by_key(|text| {
        if text.starts_with('-') {
            text.clone()
        } else {
            text[..1].to_owned()
        }
    });
    sent.sort();
    if written == sent {
        Ok(())
    } else {
        Err(format!("a sent {sent:?}, but b wrote {written:?}"))
    }
}

fn run(seed: u64, protocol: fn(&Diary) -> Protocol) -> Result<(), String> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build();
    runtime.unwrap().block_on(simulate(seed, protocol))
}

#[test]
fn every_message_takes_effect_exactly_once_and_in_order_over_200_seeds() {
    std::thread::scope(|threads| {
        for first in 0..2 {
            threads.spawn(move || {
                for seed in (first..200).step_by(2) {
                    assert_eq!(run(seed, Diary::protocol), Ok(()), "seed {seed}");
                }
            });
        }
    });
}

#[test]
fn the_simulation_fails_without_the_duplicate_check() {
    let failures = (0..10)
        .filter(|seed| run(*seed, Diary::without_duplicate_check).is_err())
        .count();
    assert!(failures >= 8, "only {failures} of 10 seeds failed");
}
