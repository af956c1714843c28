//! Messages that another host stalls or refuses.

use amorphos::outbox::Filter;
use amorphos_bridge::Bridge;
use serde_json::json;

use super::chat::Chat;
use super::tap::Tapped;
use super::{A, B, call, flushed, hosts, settings};
use crate::support::bridge::Setup;

async fn writers_are_bounded_and_told(setup: Setup) {
    let mut rig = hosts(setup, &[A], Tapped::new(settings().waiting_events(3))).await;
    rig.add(B, Tapped::new(settings())).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    let mut bob = Chat::new_user(&rig, B, "bob").await;
    let (a, lost) = (rig.host(A), &rig.node(B).settings.lost);
    let sweep = async || call(a, A, "upkeep/sweep", json!({})).await.unwrap();
    let tell = async |ada: &mut Chat, text: &str| {
        let echo = format!("PM ada bob@b.example \"{text}\" T");
        ada.check(&format!("PM bob@b.example {text}"), &[&echo])
            .await;
    };
    bob.say("NG g").await;
    ada.join("g@b.example").await;
    flushed(rig.host(B)).await;

    // B answers lookups all along.
    *lost.lock() = "federation/deliver";
    for text in ["1", "2", "3"] {
        tell(&mut ada, text).await;
    }
    sweep().await;
    ada.refused("PM bob@b.example 4", "waiting-events").await;
    *lost.lock() = "";
    a.outbox().retry(&Filter::all()).await.unwrap();
    flushed(a).await;
    tell(&mut ada, "arrives").await;
    flushed(a).await;
    sweep().await;
    ada.hears_nothing().await;

    // The receiver's account goes while a message waits.
    *lost.lock() = "federation/deliver";
    tell(&mut ada, "late").await;
    let store = rig.host(B).store().await.unwrap();
    assert!(settings().accounts().remove(&store, "bob").await.unwrap());
    *lost.lock() = "federation/post";
    a.outbox().retry(&Filter::all()).await.unwrap();
    flushed(a).await;
    ada.check("M g@b.example dropped", &[]).await;
    let waiting = Filter::all().dead(false);
    assert_eq!(a.outbox().discard(&waiting).await.unwrap(), 1);
    tokio::join!(sweep(), sweep());
    ada.hears(&[
        "E * \"bob@b.example refused or never confirmed your message: late\"",
        "E * \"g@b.example refused or never confirmed your message: dropped\"",
    ])
    .await;
    sweep().await;
    ada.hears_nothing().await;
}

#[tokio::test]
async fn stalled_messages_are_bounded_and_a_writer_hears_once_of_each_that_fails() {
    writers_are_bounded_and_told(Setup::Engine).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn stalled_and_failed_messages_are_followed_up_on_postgres() {
    writers_are_bounded_and_told(Setup::Postgres).await;
}
