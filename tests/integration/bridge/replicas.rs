//! Two replicas of one host.

use std::process::Stdio;

use amorphos::Host;
use amorphos::cluster::Nats;
use amorphos_bridge::{Bridge, Clients, Limits};
use amorphos_exon::{ADD_ITEM, AUTHENTICATE, GET_ITEM, ItemId, Login, NewItem, Settings};
use tokio::process::{Child, Command};

use crate::support::bridge::{ANY_PORT, FRONT, Rig, Setup, UPSTREAM};
use crate::support::federation::name;
use crate::support::wait;

async fn start_nats() -> (Child, Nats) {
    let folder = tempfile::tempdir().unwrap();
    let server = Command::new("nats-server")
        .args(["--addr", "127.0.0.1", "--port", "-1", "--ports_file_dir"])
        .arg(folder.path())
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .expect("this test needs nats-server");
    let url = wait::found("NATS listens", async || {
        let file = folder.path().read_dir().ok()?.next()?.ok()?.path();
        let ports: serde_json::Value = std::fs::read_to_string(file).ok()?.parse().ok()?;
        Some(ports["nats"][0].as_str()?.to_owned())
    });
    (server, Nats::new(url.await))
}

async fn replica(rig: &Rig<Settings>, nats: &Nats, settings: &Settings) -> Host {
    let (protocol, launcher) = settings.prepare();
    let config = rig.config(FRONT).listen(ANY_PORT).cluster(nats.clone());
    let host = amorphos::builder(config)
        .protocol(protocol)
        .start()
        .await
        .unwrap();
    launcher.launch(&host).await.unwrap();
    host
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn an_upstream_session_works_at_every_replica_until_its_own_stops() {
    let (mut rig, (_server, nats)) = (Rig::empty(Setup::Postgres), start_nats().await);
    let address = rig
        .add(UPSTREAM, Settings::default())
        .await
        .listeners
        .addresses()[0];
    rig.add_user_at(UPSTREAM, "ada", "correct horse").await;
    let (settings, at) = (
        Settings::default().upstream(name(&address.to_string())),
        name(FRONT),
    );
    let (first, second) = (
        replica(&rig, &nats, &settings).await,
        replica(&rig, &nats, &settings).await,
    );

    let login = first
        .call(AUTHENTICATE.at(&at), &Login::new("ada", "correct horse"))
        .await;
    let new = NewItem::new("Engine", "").session(login.unwrap().session.unwrap());
    assert_eq!(
        second.call(ADD_ITEM.at(&at), &new).await.unwrap().id(),
        Some(1)
    );
    let found = second
        .call(GET_ITEM.at(&at), &ItemId::new(1))
        .await
        .unwrap();
    assert_eq!(found.item().unwrap().author, "ada");

    first.abort().await;
    let ended = second.call(ADD_ITEM.at(&at), &new).await.unwrap_err();
    assert_eq!(ended.failure().unwrap().code(), "invalid-session");
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn pushes_reach_the_clients_of_every_replica_once_and_in_order() {
    let (rig, (_server, nats)) = (Rig::empty(Setup::Postgres), start_nats().await);
    let mut replicas = Vec::new();
    for _ in 0..2 {
        let host = replica(&rig, &nats, &Settings::default()).await;
        let clients = Clients::<u8>::new("lab", &Limits::default());
        clients.start(&host);
        replicas.push((host, clients.register("ada"), clients));
    }
    for (origin, numbers) in [(0, 0..10), (1, 10..20)] {
        let (host, _, clients) = &replicas[origin];
        for number in numbers.clone() {
            clients.push(host, "ada", number).await.unwrap();
        }
        for (_, client, _) in &mut replicas {
            for number in numbers.clone() {
                assert_eq!(client.next().await, Some(number));
            }
        }
    }
}
