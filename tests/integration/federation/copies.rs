//! Two machines that both have the keys of one name.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use amorphos::{Host, Limits};
use parking_lot::Mutex;
use serde_json::json;

use crate::support::federation::{Federation, Over};
use crate::support::lab::Lab;
use crate::support::wait::until;

async fn note(from: &Host, to: &str, n: usize) {
    from.call::<_, ()>(format!("{to}/lab/bench/note"), &json!({"n": n}))
        .await
        .unwrap();
}

#[tokio::test]
async fn a_copy_that_calls_a_peer_gets_none_of_the_originals_messages() {
    for is_linked_already in [false, true] {
        let (hosts, original, copy) = (Federation::new(Over::Any), Lab::new(), Lab::new());
        hosts.start("a.example", [original.protocol()]).await;
        let elsewhere = hosts
            .config("a.example")
            .listen("127.0.0.1:0".parse().unwrap());
        let staging = hosts.start_with(elsewhere, [copy.protocol()]).await;
        let b = hosts.start("b.example", [Lab::new().protocol()]).await;
        if is_linked_already {
            note(&b, "a.example", 0).await;
        }
        note(&staging, "b.example", 1).await;
        note(&b, "a.example", 2).await;
        assert_eq!(
            (original.seen().pop(), copy.seen()),
            (Some(json!({"n": 2})), vec![])
        );
    }
}

/// Passes each new connection to where `target` then points, as DNS would.
async fn forward(front: tokio::net::TcpListener, target: Arc<Mutex<SocketAddr>>) {
    while let Ok((mut near, _)) = front.accept().await {
        let target = *target.lock();
        tokio::spawn(async move {
            let mut far = tokio::net::TcpStream::connect(target).await.unwrap();
            _ = (near.set_nodelay(true), far.set_nodelay(true));
            _ = tokio::io::copy_bidirectional(&mut near, &mut far).await;
        });
    }
}

async fn a_name_is_followed_to_its_new_machine(over: Over) {
    let (hosts, mut limits) = (Federation::new(over), Limits::default());
    let front = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    hosts.resolve("p.example", front.local_addr().unwrap());
    let start = async |lab: &Lab| {
        let config = hosts
            .config("p.example")
            .listener(TcpListener::bind("127.0.0.1:0").unwrap());
        hosts
            .start_with(config, [lab.protocol()])
            .await
            .local_addr()
            .unwrap()
    };
    let (old, new) = (Lab::new(), Lab::new());
    let target = Arc::new(Mutex::new(start(&old).await));
    tokio::spawn(forward(front, target.clone()));
    limits.link_idle = Duration::from_secs(2);
    let a = hosts
        .start_with(hosts.config("a.example").limits(limits), [])
        .await;
    note(&a, "p.example", 0).await;

    let moved_to = start(&new).await;
    *target.lock() = moved_to;
    let mut calls = 1;
    until("calls reach the new machine", async || {
        note(&a, "p.example", calls).await;
        calls += 1;
        new.seen().len() >= 10
    })
    .await;
    assert_eq!(old.seen().len() + new.seen().len(), calls);
}

#[tokio::test]
async fn a_busy_socket_is_dialled_afresh_and_follows_its_name() {
    a_name_is_followed_to_its_new_machine(Over::PhoenixChannel).await;
}

#[tokio::test]
async fn busy_posts_get_fresh_connections_and_follow_their_name() {
    a_name_is_followed_to_its_new_machine(Over::HttpsJwt).await;
}
