//! An account and a certificate that replicas share, and that move to PostgreSQL with their host.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use futures_util::future::join_all;

use super::pebble::Pebble;
use super::{A, B, DAYS_90, certificate_after, expiry, front, ordering_host, ping, until_logged};
use crate::support::balancer::Balancer;
use crate::support::daemon::{Daemon, Port, Site};
use crate::support::nats::NatsServer;
use crate::support::postgres::Postgres;

fn cluster(postgres: &Postgres, nats: &NatsServer) -> String {
    format!(
        "[store]\nurl = '{}'\n[cluster]\nnats = '{}'",
        postgres.url(),
        nats.url()
    )
}

#[tokio::test]
#[ignore = "needs pebble, PostgreSQL and NATS"]
async fn one_replica_orders_any_is_validated_and_all_serve_the_certificate() {
    let (site, postgres, nats) = (Site::new([A, B]), Postgres::new(), NatsServer::new().await);
    let pebble = Pebble::new(&site, A, DAYS_90).await;
    // The authority is down until all are up, so that its three connections go to one each.
    let (listed, is_up) = (
        front::directory(&pebble.url("")),
        Arc::new(AtomicBool::new(false)),
    );
    let seen_up = is_up.clone();
    let directory = front::serve(&site, move |_, _| match seen_up.load(SeqCst) {
        true => Json(&listed).into_response(),
        false => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    });
    let directory = directory.await;
    let shared = cluster(&postgres, &nats);
    let ports = [(); 3].map(|()| Port::reserve());
    let mut replicas = ports.each_ref().map(|port| {
        let mut replica = ordering_host(&site, &directory, &shared);
        replica.set("AMORPHOS_LISTEN", port.address());
        replica
    });
    let balancer = Balancer::start(site.address(A)).await;
    balancer.serve(ports.iter().map(Port::address));
    let mut peer = site.daemon(B, "");
    pebble.be_trusted_by(&peer).await;
    join_all(replicas.iter_mut().chain([&mut peer]).map(Daemon::start)).await;
    is_up.store(true, SeqCst);

    let ends = join_all(
        replicas
            .iter()
            .map(|replica| certificate_after(replica, None)),
    )
    .await;
    assert!(ends.iter().all(|end| *end == ends[0]));
    assert_eq!((pebble.accounts(), pebble.orders()), (1, 1));
    assert_eq!(pebble.logged("Starting 3 validations"), 1);
    for (replica, port) in replicas.iter().zip(&ports) {
        balancer.serve([port.address()]);
        peer.run(&["inspect", A]).await.ok();
        ping(replica, B).await;
    }
}

#[tokio::test]
#[ignore = "needs pebble, PostgreSQL and NATS"]
async fn an_order_is_taken_over_from_a_replica_that_dies() {
    let (site, postgres, nats) = (Site::new([A]), Postgres::new(), NatsServer::new().await);
    let pebble = Pebble::new(&site, A, DAYS_90).await;
    let shared = cluster(&postgres, &nats);
    let [mut first, mut second] =
        [(); 2].map(|()| ordering_host(&site, &pebble.directory(), &shared));
    first.set("AMORPHOS_LISTEN", "127.0.0.1:0");
    first.set("AMORPHOS_LIMITS_HANDSHAKE_TIMEOUT", "1h");
    pebble.signal("STOP");
    first.start().await;
    until_logged(&first, "ordering a certificate").await;
    second.start().await;
    first.kill().await;
    pebble.signal("CONT");
    certificate_after(&second, None).await;
    assert_eq!(pebble.orders(), 1);
}

#[tokio::test]
#[ignore = "needs pebble and PostgreSQL"]
async fn the_account_and_the_certificate_move_to_postgres() {
    let (site, postgres) = (Site::new([A]), Postgres::new());
    let pebble = Pebble::new(&site, A, 15).await;
    let mut a = ordering_host(&site, &pebble.directory(), "");
    a.start().await;
    until_logged(&a, "now serving the certificate").await;
    // Paused, so that what it serves after the move can only have come with it.
    pebble.signal("STOP");
    let before = expiry(&a).await.unwrap();
    a.stop().await;

    a.run(&["move-to-postgres", &postgres.url()]).await.ok();
    a.set("AMORPHOS_STORE_URL", postgres.url());
    a.set("AMORPHOS_TLS_ACME_CONTACT", "successor@a.example");
    a.start().await;
    let moved = expiry(&a).await.unwrap();
    assert!(moved >= before);
    pebble.signal("CONT");
    certificate_after(&a, Some(&moved)).await;
    assert_eq!(pebble.accounts(), 1);
    let contact = postgres.psql("SELECT contact FROM amorphos_acme_accounts");
    assert_eq!(contact, "mailto:successor@a.example");
}
