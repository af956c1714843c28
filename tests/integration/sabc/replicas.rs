//! Clients on different replicas of one host.

use amorphos::Host;
use amorphos::cluster::Nats;
use amorphos_bridge::{Bridge, Listeners};
use amorphos_sabc::service::{CONNECT, Connect, MESSAGE, Submission};
use amorphos_sabc::{Message, Settings};

use super::client::{Client, Over, converse};
use super::{Rig, settings};
use crate::support::bridge::{ANY_PORT, FRONT, HOME, OTHER, Setup, UPSTREAM};
use crate::support::federation::name;
use crate::support::nats::NatsServer;

/// Two replicas of `FRONT`. Other hosts reach only the first.
async fn replicas(rig: &Rig, url: &str, settings: Settings) -> [(Host, Listeners); 2] {
    let start = async |config: amorphos::Config| {
        let (protocol, launcher) = settings.clone().listen(ANY_PORT).prepare();
        let builder = amorphos::builder(config.cluster(Nats::new(url))).protocol(protocol);
        let host = builder.start().await.unwrap();
        let listeners = launcher.launch(&host).await.unwrap();
        (host, listeners)
    };
    [
        start(rig.config(FRONT)).await,
        start(rig.config(FRONT).listen(ANY_PORT)).await,
    ]
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn messages_and_responses_cross_replicas_in_order() {
    let (nats, mut rig) = (NatsServer::new().await, Rig::empty(Setup::Postgres));
    let [(_, one), (second, two)] = replicas(&rig, &nats.url(), settings()).await;
    let mut cy =
        Client::join_at(&rig.add(OTHER, settings()).await.listeners, Over::Tcp, "cy").await;
    let mut ada = Client::join_at(&one, Over::Tcp, "ada").await;
    let mut bob = Client::join_at(&two, Over::WebSocket, "bob").await;
    converse(&mut ada, &mut bob, ["ada", "bob"], 30).await;
    converse(&mut cy, &mut bob, ["cy@c.example", "bob@a.example"], 30).await;
    converse(&mut bob, &mut cy, ["bob@a.example", "cy@c.example"], 30).await;

    second.abort().await;
    ada.say("msg-id::1\nto::bob", "nobody holds this session")
        .await;
    ada.expect("1", "503").await;
    let mut bob = Client::join_at(&one, Over::Tcp, "bob").await;
    converse(&mut ada, &mut bob, ["ada", "bob"], 1).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn pushes_from_home_reach_the_replica_that_has_the_client() {
    let (nats, mut rig) = (NatsServer::new().await, Rig::empty(Setup::Postgres));
    rig.add(HOME, settings()).await;
    let [(_, one), (_, two)] = replicas(&rig, &nats.url(), settings().home(name(HOME))).await;
    let mut ada = Client::join_at(&one, Over::WebSocket, "ada").await;
    let mut bob = Client::join_at(&two, Over::Tcp, "bob").await;
    converse(&mut ada, &mut bob, ["ada", "bob"], 30).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn an_upstream_session_works_at_every_replica_in_order() {
    let (nats, mut rig) = (NatsServer::new().await, Rig::empty(Setup::Postgres));
    let upstream = rig.add(UPSTREAM, settings()).await.listeners.addresses()[0];
    let both = replicas(
        &rig,
        &nats.url(),
        settings().upstream(name(&upstream.to_string())),
    )
    .await;
    let (front, mut bob) = (
        name(FRONT),
        Client::join_at(&both[1].1, Over::Tcp, "bob").await,
    );
    let connected = both[0]
        .0
        .call(CONNECT.at(&front), &Connect::new("ada", None))
        .await
        .unwrap();
    for n in 0..10 {
        let note = Message::new(n.to_string(), n.to_string()).with_header("to", "bob");
        let submission = Submission::new(&connected.session, note.without_response());
        both[n % 2]
            .0
            .call(MESSAGE.at(&front), &submission)
            .await
            .unwrap();
    }
    for n in 0..10 {
        bob.expect("", &n.to_string()).await;
    }
}
