//! Two replicas of one host.

use amorphos::Host;
use amorphos::cluster::Nats;
use amorphos_bridge::{Bridge, Limits, PushQueues, Session, SessionRouter, Sessions};
use amorphos_exon::Settings;
use amorphos_exon::service::{
    ADD_COMMENT, ADD_ITEM, AUTHENTICATE, GET_ITEM, ItemId, Login, NewComment, NewItem,
};

use crate::support::bridge::{ANY_PORT, FRONT, Rig, Setup, UPSTREAM};
use crate::support::federation::name;
use crate::support::nats::NatsServer;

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
    let (mut rig, server) = (Rig::empty(Setup::Postgres), NatsServer::new().await);
    let nats = Nats::new(server.url());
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
    let token = login.unwrap().session.unwrap();
    let new = NewItem::new("Engine", "").session(&token);
    assert_eq!(
        second.call(ADD_ITEM.at(&at), &new).await.unwrap().id(),
        Some(1)
    );
    let found = second
        .call(GET_ITEM.at(&at), &ItemId::new(1))
        .await
        .unwrap();
    assert_eq!(found.item().unwrap().author, "ada");

    // Its silence could be slowness, so the comment must not be run here as well.
    first.abort().await;
    let comment = NewComment::new(1, "Loud.").session(&token);
    let unsure = second
        .call(ADD_COMMENT.at(&at), &comment)
        .await
        .unwrap_err();
    assert_eq!(unsure.failure().unwrap().code(), "unavailable");
    let found = second.call(GET_ITEM.at(&at), &ItemId::new(1)).await;
    assert_eq!(found.unwrap().item().unwrap().comments, "");
    let ended = second.call(ADD_ITEM.at(&at), &new).await.unwrap_err();
    assert_eq!(ended.failure().unwrap().code(), "invalid-session");
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn pushes_reach_the_clients_of_every_replica_once_and_in_order() {
    let (rig, server) = (Rig::empty(Setup::Postgres), NatsServer::new().await);
    let nats = Nats::new(server.url());
    let mut replicas = Vec::new();
    for _ in 0..2 {
        let host = replica(&rig, &nats, &Settings::default()).await;
        let clients = PushQueues::<u8>::new("lab", &Limits::default());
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

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn an_empty_answer_from_another_replica_is_not_an_ended_session() {
    let (rig, server) = (Rig::empty(Setup::Postgres), NatsServer::new().await);
    let (nats, settings) = (Nats::new(server.url()), Settings::default());
    let first = replica(&rig, &nats, &settings).await;
    let second = replica(&rig, &nats, &settings).await;
    let [holding, asking] = [&first, &second].map(|host| {
        let router = SessionRouter::<u8, ()>::new("lab");
        router.start(host);
        router
    });
    let store = first.store().await.unwrap();
    settings.accounts().add(&store, "ada", "p").await.unwrap();
    let login = first.call(AUTHENTICATE.at(first.name()), &Login::new("ada", "p"));
    let id = Session::id_of(&login.await.unwrap().session.unwrap());
    let sessions = Sessions::new("exon", &Limits::default());
    let session = sessions.get(&store, &id).await.unwrap().unwrap();

    let mut requests = holding.attach(&session);
    let answering = tokio::spawn(async move { requests.next().await.unwrap().1.send(Ok(())) });
    assert_eq!(asking.ask(&second, &session, 1).await.unwrap(), Some(()));
    answering.await.unwrap();
    assert_eq!(asking.ask(&second, &session, 2).await.unwrap(), None);
}
