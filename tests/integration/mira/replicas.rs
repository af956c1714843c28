//! Clients that are not connected where their events are stored.

use std::time::Duration;

use amorphos::cluster::Nats;
use amorphos_bridge::Bridge;
use amorphos_mira::Settings;

use super::chat::{Chat, assert_flood, in_full};
use super::tap::Tapped;
use super::{A, B, settings};
use crate::support::bridge::{ANY_PORT, Rig, Setup, skip};
use crate::support::nats::NatsServer;
use crate::support::wait;

/// A client of each of two replicas of `A`. Other hosts reach only the first.
async fn clients_of_replicas(rig: &Rig<Settings>, nats: Option<&str>) -> (Chat, Chat) {
    let start = async |mut config: amorphos::Config, user| {
        if let Some(url) = nats {
            config = config.cluster(Nats::new(url));
        }
        let (protocol, launcher) = settings().listen(ANY_PORT).prepare();
        let host = amorphos::builder(config).protocol(protocol).start().await;
        let listeners = launcher.launch(&host.unwrap()).await.unwrap();
        Chat::connect(listeners.addresses()[0])
            .await
            .register(user)
            .await
    };
    let first = start(rig.config(A), "ada").await;
    (first, start(rig.config(A).listen(ANY_PORT), "eve").await)
}

async fn writers_on_two_replicas_and_another_host(nats: Option<&str>) {
    let mut rig = Rig::empty(Setup::Postgres);
    let (mut ada, mut eve) = clients_of_replicas(&rig, nats).await;
    rig.add(B, settings()).await;
    let mut bob = Chat::new_user(&rig, B, "bob").await;
    ada.say("NG team").await;
    eve.join("team").await;
    bob.join("team@a.example").await;
    ada.hears(&["NM eve team", "NM bob@b.example team"]).await;
    eve.hears(&["NM bob@b.example team"]).await;
    eve.eventually("LM team", &["ML team ada:n,eve:n,bob@b.example:n"])
        .await;

    ada.flood("team", 30).await;
    eve.flood("team", 30).await;
    bob.flood("team@a.example", 30).await;
    let order = in_full(&ada.lines(90).await, A);
    for writer in ["ada", "eve", "bob"] {
        assert_flood(&order, writer, 30);
    }
    assert_eq!(in_full(&eve.lines(90).await, A), order);
    assert_eq!(in_full(&bob.lines(90).await, B), order);
    ada.say("PM eve hi").await;
    eve.hears(&["PM ada eve \"hi\" T"]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn users_of_different_replicas_read_one_order() {
    let nats = NatsServer::new().await;
    writers_on_two_replicas_and_another_host(Some(&nats.url())).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn they_still_do_when_no_note_gets_from_replica_to_replica() {
    writers_on_two_replicas_and_another_host(None).await;
}

#[tokio::test]
async fn a_wake_up_from_home_may_be_lost() {
    let rig = Rig::start(Setup::Home, Tapped::new(settings())).await;
    let tap = &rig.node(A).settings;
    *tap.lost.lock() = "clients/wake";
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    Chat::new_user(&rig, A, "bob").await.say("PM ada hi").await;
    wait::until("the wake-up is lost", async || {
        let seen = tap.seen.lock();
        seen.iter().any(|(action, _)| action == "clients/wake")
    })
    .await;
    skip(Duration::from_secs(5)).await;
    ada.hears(&["PM bob ada \"hi\" T"]).await;
}
