//! Notes between replicas.

use amorphos::cluster::{Nats, Subscription};
use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::{Duration, timeout};

use super::Cluster;
use crate::support::federation::Over;
use crate::support::nats::NatsServer;
use crate::support::wait::until;

async fn next(notes: &mut Subscription) -> Bytes {
    let note = timeout(Duration::from_secs(90), notes.next()).await;
    note.expect("a note arrives").unwrap()
}

fn noise(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn hosts_of_different_names_share_a_server_and_hear_only_their_own() {
    let cluster = Cluster::new(Over::Any).await;
    let [one, two] = cluster.start(|builder| builder).await;
    let config = cluster.hosts.config("b.example");
    let config = config.postgres(cluster.postgres.database("other"));
    let config = config.cluster(Nats::new(cluster.nats.url()));
    let stranger = cluster.hosts.start_with(config, []).await;
    let (one, two, stranger) = (one.replicas(), two.replicas(), stranger.replicas());
    let topic = "a topic.with *odd>\ncharacters";
    let mut notes = [one, two, stranger].map(|replicas| replicas.subscribe(topic));
    let tap = cluster.nats.tap().await;

    stranger.broadcast(topic, "theirs").await.unwrap();
    stranger.send_to(two.id(), topic, "astray").await.unwrap();
    until("the server has passed both on", async || {
        tap.sizes("characters").len() == 2
    })
    .await;
    one.broadcast(topic, "ours").await.unwrap();
    assert_eq!(next(&mut notes[0]).await, "ours");
    assert_eq!(next(&mut notes[1]).await, "ours");
    one.send_to(two.id(), topic, "direct").await.unwrap();
    assert_eq!(next(&mut notes[1]).await, "direct");
    stranger.broadcast(topic, "last").await.unwrap();
    assert_eq!(next(&mut notes[2]).await, "theirs");
    assert_eq!(next(&mut notes[2]).await, "last");
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn notes_of_any_size_arrive_whole_and_in_order() {
    let cluster = Cluster::new(Over::Any).await;
    let [one, two] = cluster.start(|builder| builder).await;
    let (one, two) = (one.replicas(), two.replicas());
    let mut notes = two.subscribe("t");
    let part = (1 << 20) - 97;
    let sizes = [0, 1, part, part + 1, 1 << 20, 2 * part, 5_000_000, 2];
    for size in sizes {
        one.send_to(two.id(), "t", noise(1, size)).await.unwrap();
    }
    for size in sizes {
        assert!(next(&mut notes).await == noise(1, size), "{size} bytes");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn many_long_notes_sent_at_once_all_arrive() {
    let mut cluster = Cluster::new(Over::Any).await;
    cluster.nats = NatsServer::with("max_payload: 256", &[]).await;
    let [one, two] = cluster.start(|builder| builder).await;
    let mut notes = two.replicas().subscribe("t");
    let mut sent: Vec<_> = (0..200).map(|seed| noise(seed, 25_000)).collect();
    let send = |note: &Bytes| {
        let (one, note) = (one.clone(), note.clone());
        tokio::spawn(async move { one.replicas().broadcast("t", note).await.unwrap() })
    };
    join_all(sent.iter().map(send)).await;
    while !sent.is_empty() {
        let note = next(&mut notes).await;
        sent.remove(sent.iter().position(|sent| *sent == note).unwrap());
    }
}
