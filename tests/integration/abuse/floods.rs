//! Many requests that each cost the daemon more than their sender.

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::target::{Door, MADE_UP, NAME, PATIENCE, Target};
use crate::support::wait;

/// More than may wait for one bridge. Hashed all at once, they would need 1.4 GiB.
const LOGINS: usize = 75;

pub(super) async fn of_made_up_issuers(target: &Target) {
    let claim = async |issuer: String| target.claim(&issuer).await;
    let unknown = join_all((0..MADE_UP).map(|n| claim(format!("host{n}.invalid"))));
    let (mut responses, ()) = tokio::join!(unknown, target.serves_the_well_behaved());

    let silent = join_all((0..MADE_UP).map(|n| claim(format!("mute{n}.example"))));
    let meanwhile = async {
        let first = target.mute.accept().await.unwrap();
        target.serves_the_well_behaved().await;
        first
    };
    responses.extend(tokio::join!(silent, meanwhile).0);
    for response in &responses {
        let status = response.split(' ').nth(1);
        assert!(matches!(status, Some("401" | "429" | "503")), "{response}");
    }
}

pub(super) async fn of_logins(target: &Target) {
    for protocol in ["exon", "yamtp", "mira", "sabc"] {
        let add = ["user", "add", protocol, "ada", "--password-stdin"];
        target.daemon.feed(&add, "open-sesame").await.ok();
    }
    let credentials =
        r#""credentials": {"username": "ada", "password": "guess"}, "message": {"n": 1}"#;
    let echo = target.echo(true, credentials);
    let logins = [
        (
            Door::Exon,
            "auth username=\"ada\"::passwd=\"guess\"\n",
            r#""status":"error""#,
        ),
        (Door::Yamtp, &echo, r#""passes":false"#),
        (Door::Mira, "L ada guess\n", "E "),
        (
            Door::Sabc,
            "CONNECT\n¶client-id::ada\nclient-passcode::guess\n¶\0",
            "ERROR",
        ),
    ];
    let flood = logins.iter().cycle().take(LOGINS * logins.len());
    let flood = flood.map(|(door, login, refusal)| target.expect(*door, login, refusal));
    tokio::join!(join_all(flood), target.serves_the_well_behaved());

    // Hashes whose callers gave up may still be running.
    wait::until("the right password is taken", async || {
        target.open(Door::Mira).await.ask("L ada open-sesame").await == "LS"
    })
    .await;
}

pub(super) async fn of_requests_to_a_slow_handler(target: &Target) {
    let greedy = target.hosts.start("c.example", []).await;
    let (slow, ballast) = (
        format!("{NAME}/slow/desk/wait"),
        json!({"t": "x".repeat(4096)}),
    );
    for _ in 0..2000 {
        greedy.notify(slow.as_str(), &ballast).unwrap();
    }
    wait::until("the handlers are running", async || {
        target.daemon.get("/v1/stats").await["running"].as_u64() >= Some(1024)
    })
    .await;
    let one_more = greedy.call::<_, Value>(slow.as_str(), &ballast);
    let refusal = one_more.timeout(PATIENCE).await.unwrap_err().to_string();
    assert!(refusal.contains("running-per-peer"), "{refusal}");
    target.serves_the_well_behaved().await;
}
