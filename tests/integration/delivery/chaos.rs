//! Two real daemons through seeded kills, restores, clock steps, a full disk and a slow program.
//! `CHAOS_SECONDS` and `CHAOS_SEED` choose a longer run, or another.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use axum::routing::post;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::clocks::{fake_clock, set_clock};
use crate::support::daemon::{Daemon, Site};
use crate::support::disk::SmallDisk;
use crate::support::wait::until;

const EXAMPLE: [&str; 3] = ["example", "repository", "post-example"];
const PROGRAM: [&str; 3] = ["orders", "desk", "place"];
/// Where each round's sends go, under which order key, and how many.
const STREAMS: [([&str; 3], &str, usize); 4] = [
    (EXAMPLE, "", 20),
    (EXAMPLE, "red", 20),
    (EXAMPLE, "blue", 5),
    (PROGRAM, "slow", 2),
];

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Starts a program that is now and then slower than its timeout, and notes each id once.
async fn start_program(texts: Arc<Mutex<Vec<String>>>, seed: u64) -> String {
    let state = Arc::new(Mutex::new((HashSet::new(), fastrand::Rng::with_seed(seed))));
    let handle = async move |Json(request): Json<Value>| {
        let is_slow = state.lock().1.u8(..8) == 0;
        sleep(Duration::from_millis(if is_slow { 1500 } else { 20 })).await;
        if state.lock().0.insert(request["id"].to_string()) {
            texts
                .lock()
                .push(request["payload"]["text"].as_str().unwrap().to_owned());
        }
        "OK"
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, axum::Router::new().route("/", post(handle))).into_future());
    format!(
        "[example]\nallow = ['*']\n[[service]]\nprotocol = 'orders'\nversion = '1.0.0'\nservice = 'desk'\n\
        actions = ['place']\nurl = 'http://{address}/'\nallow = ['*']\ndurable = true\ntimeout = '1s'"
    )
}

/// Sends one round's texts, and says whether all were acknowledged. It is safe to repeat.
fn send_round(a: &Daemon, round: usize) -> impl Future<Output = bool> + use<> {
    let sends = STREAMS.map(|(action, key, count)| {
        let name = format!("{round}{key}");
        let mut words = [
            &["send", "b.example"],
            &action[..],
            &["-", "--idempotency-key", &name],
        ]
        .concat();
        words.extend(["--order-key", key].iter().filter(|_| !key.is_empty()));
        let lines: String = texts(round, key, count)
            .map(|text| format!("{}\n", json!({"text": text})))
            .collect();
        let command = a.command(&words);
        tokio::spawn(
            async move { crate::support::daemon::Output::of(command, lines.as_bytes()).await },
        )
    });
    async {
        let outputs = futures_util::future::join_all(sends).await;
        outputs
            .into_iter()
            .all(|output| output.unwrap().code == Some(0))
    }
}

fn texts(round: usize, key: &str, count: usize) -> impl Iterator<Item = String> {
    (0..count).map(move |n| format!("{key} {round:06} {n:02}"))
}

async fn examples(b: &Daemon) -> Vec<String> {
    let mut texts = Vec::new();
    loop {
        let page = json!({"offset": texts.len()}).to_string();
        let list = [
            "call",
            "b.example",
            "example",
            "repository",
            "list-examples",
            &page,
            "--timeout",
            "60s",
        ];
        let listing: amorphos_example::Listing =
            serde_json::from_str(b.run(&list).await.ok()).unwrap();
        if listing.texts.is_empty() {
            return texts;
        }
        texts.extend(listing.texts);
    }
}

async fn drain(a: &Daemon) {
    let pending = async || {
        let peers = a.get("/v1/peers").await;
        assert_eq!(
            peers["peers"][0]["dead"].as_u64().unwrap_or(0),
            0,
            "{peers}"
        );
        peers["peers"][0]["pending"].as_u64().unwrap_or(0)
    };
    while a.get("/v1/outbox?limit=1").await["messages"][0].is_object() {
        let before = pending().await.max(1);
        until("the backlog shrinks", async || pending().await < before).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs libfaketime, and root to mount a tmpfs"]
async fn every_acknowledged_send_is_applied_once_and_in_order() {
    let (seconds, seed) = (setting("CHAOS_SECONDS", 20), setting("CHAOS_SEED", 1));
    let (site, placed) = (Site::new(["a.example", "b.example"]), Arc::default());
    let services = start_program(Arc::clone(&placed), seed).await;
    let (mut a, mut b) = (
        site.daemon("a.example", ""),
        site.daemon("b.example", &services),
    );
    let disk = SmallDisk::at(&a.path("data"), 128);
    fake_clock(&mut a);
    fake_clock(&mut b);
    tokio::join!(a.start(), b.start());

    let (mut random, started) = (fastrand::Rng::with_seed(seed), Instant::now());
    let (mut rounds, mut clock, mut faults) = (0, 0, BTreeMap::new());
    while started.elapsed().as_secs() < seconds || faults.len() < 6 {
        let sending = send_round(&a, rounds);
        sleep(Duration::from_millis(random.u64(..400))).await;
        let fault = *random
            .choice(&[
                "sender killed",
                "receiver killed",
                "clocks stepped",
                "sender off for days",
                "disk full",
                "restored",
            ])
            .unwrap();
        *faults.entry(fault).or_insert(0) += 1;
        match fault {
            "receiver killed" => b.kill().await,
            "sender killed" | "sender off for days" => a.kill().await,
            "disk full" => disk.fill(),
            _ => {}
        }
        let mut is_acknowledged = sending.await;
        match fault {
            "receiver killed" => b.start().await,
            "sender killed" => a.start().await,
            "disk full" => disk.free(),
            // What is acknowledged after a backup is not in it, so nothing is sent in between.
            "restored" => {
                _ = std::fs::remove_file(a.path("backup.db"));
                a.run(&["backup", "backup.db"]).await.ok();
                sleep(Duration::from_millis(random.u64(..1500))).await;
                a.kill().await;
                a.run(&["restore", "backup.db"]).await.ok();
                // The databases that restores set aside would fill the disk for good.
                for entry in a.path("data").read_dir().unwrap().map(Result::unwrap) {
                    if entry
                        .file_name()
                        .to_string_lossy()
                        .starts_with("before-restore-")
                    {
                        std::fs::remove_dir_all(entry.path()).unwrap();
                    }
                }
                a.start().await;
            }
            _ => {
                clock += if fault == "clocks stepped" {
                    random.i64(-10..10) * 86_400 - 3600
                } else {
                    4 * 86_400
                };
                // Certificates are valid for a while only.
                clock = if (0..25 * 86_400).contains(&clock) {
                    clock
                } else {
                    0
                };
                set_clock(&a, clock);
                set_clock(&b, clock);
                if fault != "clocks stepped" {
                    a.start().await;
                }
            }
        }
        until("the round is acknowledged", async || {
            is_acknowledged = is_acknowledged || send_round(&a, rounds).await;
            is_acknowledged
        })
        .await;
        rounds += 1;
        sleep(Duration::from_millis(random.u64(..seconds.min(4000) + 500))).await;
    }
    drain(&a).await;

    let mut applied = examples(&b).await;
    applied.extend(placed.lock().clone());
    let mut sent: Vec<_> = (0..rounds)
        .flat_map(|round| {
            STREAMS
                .into_iter()
                .flat_map(move |(_, key, count)| texts(round, key, count))
        })
        .collect();
    sent.sort();
    // Those without a key may come in any order, and the rest keep theirs.
    applied.sort_by_cached_key(|text| match text.split_once(' ').unwrap() {
        ("", _) => text.clone(),
        (key, _) => key.to_owned(),
    });
    let differs = sent
        .iter()
        .zip(&applied)
        .find(|(sent, applied)| sent != applied);
    assert_eq!((differs, applied.len()), (None, sent.len()));
    println!(
        "{} sends in {:.0?}, through {faults:?}",
        sent.len(),
        started.elapsed()
    );
}
