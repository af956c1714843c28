//! Followers in Rust and over HTTP, while both hosts are killed at random.

use std::time::Duration;

use amorphos::net::{AddressPolicy, Pem};
use amorphos::{Config, Host};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::time::sleep;

use super::blog::{POSTS, follower, seen};
use super::daemon::{A, B, FEED, Program};
use crate::support::daemon::{Daemon, Site};
use crate::support::federation::name;
use crate::support::wait::until;

const C: &str = "c.example";
const ROUNDS: u64 = 16;

/// A host in this process. Aborting it cancels its handlers wherever they are.
async fn start_in_rust(site: &Site, folder: &TempDir) -> Host {
    let issued = site.authority().issue(&name(C)).unwrap();
    let config = Config::new(name(C))
        .listen(site.address(C))
        .certificate(Pem::text(issued.certificate), Pem::text(issued.key))
        .trust(Pem::text(site.authority().certificate()))
        .address_policy(AddressPolicy::loopback())
        .resolve(name(B), site.address(B))
        .data_dir(folder.path());
    amorphos::builder(config)
        .protocol(follower())
        .start()
        .await
        .unwrap()
}

/// Publishes until it is cancelled, and notes what was acknowledged.
async fn keep_publishing(b: &Daemon, round: u64, acknowledged: &mut Vec<String>) {
    for batch in 0..20 {
        let text = |index| format!("{round}/{batch}/{index}");
        let payloads = Vec::from_iter((0..5).map(|index| json!({"text": text(index)})));
        let body = json!({"protocol": "blog", "feed": "posts", "payloads": payloads});
        let (_, reply) = b.http("POST", "/v1/publish", &body.to_string()).await;
        let reply: Value = serde_json::from_str(&reply).unwrap();
        acknowledged
            .extend((0..5).map(|index| format!("{} {}", reply["numbers"][index], text(index))));
        sleep(Duration::from_millis(20)).await;
    }
    std::future::pending().await
}

#[tokio::test]
async fn every_event_arrives_once_and_in_order() {
    let seed = std::env::var("CHAOS_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(seed);
    let (site, program, folder) = (
        Site::new([A, B, C]),
        Program::start().await,
        TempDir::new().unwrap(),
    );
    let mut b = site.start(B, FEED).await;
    let mut a = site.start(A, &program.follow("from = 'start'")).await;
    let mut c = start_in_rust(&site, &folder).await;
    c.follow(POSTS).from_start().await.unwrap();

    let (mut acknowledged, mut kills) = (Vec::new(), 0);
    for round in 0..ROUNDS {
        let time = Duration::from_millis(random.u64(50..700));
        _ = tokio::time::timeout(time, keep_publishing(&b, round, &mut acknowledged)).await;
        let victims = random.u8(1..8);
        if victims & 1 != 0 {
            b.kill().await;
        }
        if victims & 2 != 0 {
            a.kill().await;
            kills += 1;
        }
        if victims & 4 != 0 {
            c.abort().await;
            c = start_in_rust(&site, &folder).await;
        }
        for (_, daemon) in [(1, &mut b), (2, &mut a)]
            .into_iter()
            .filter(|(bit, _)| victims & bit != 0)
        {
            daemon.start().await;
        }
    }

    let last = b
        .run(&["publish", "blog", "posts", r#"{"text":"last"}"#])
        .await;
    let last = last.ok().trim();
    let line = |event: &Value| {
        format!(
            "{} {}",
            event["number"],
            event["payload"]["text"].as_str().unwrap()
        )
    };
    let log = b
        .run(&[
            "follow", B, "blog", "posts", "--from", "start", "--count", last,
        ])
        .await;
    let log = Vec::from_iter(log.lines().iter().map(line));
    assert!(
        (1..)
            .zip(&log)
            .all(|(number, line)| line.starts_with(&format!("{number} ")))
    );
    assert!(!acknowledged.is_empty() && acknowledged.iter().all(|line| log.contains(line)));

    assert_eq!(seen(&c, "", log.len()).await[..log.len()], log);
    until("the program has the last", async || {
        program
            .taken
            .lock()
            .iter()
            .any(|event| event["payload"]["text"] == "last")
    })
    .await;
    // Only a post that was under way at a kill comes again, straight after itself.
    let mut posted = Vec::from_iter(program.taken.lock().iter().map(line));
    let posts = posted.len();
    posted.dedup();
    assert_eq!(posted[..log.len()], log);
    assert!(posts - posted.len() <= kills);
}
