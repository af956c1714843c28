//! NATS that is set up wrongly, is being replaced, or wants a renewed certificate.

use std::cell::Cell;
use std::time::Duration;

use amorphos::cluster::Nats;
use amorphos::{Host, StartError};
use tokio::time::{sleep, timeout};

use super::Cluster;
use super::fleet::A;
use crate::support::daemon::{Port, Site, signal};
use crate::support::federation::{Over, name};
use crate::support::nats::NatsServer;
use crate::support::postgres::Postgres;
use crate::support::wait::until;

async fn replica(cluster: &Cluster, url: String) -> Result<Host, StartError> {
    let config = cluster.config().cluster(Nats::new(url));
    amorphos::builder(config).start().await
}

async fn until_unready(replica: &Host, cause: &str) {
    until(cause, async || {
        let outcome = replica.check_ready().await;
        outcome.is_err_and(|error| error.to_string().contains(cause))
    })
    .await;
}

async fn until_ready(replica: &Host) {
    until("it is ready", async || replica.check_ready().await.is_ok()).await;
}

fn login(permissions: &str) -> String {
    let user = format!("user: ada, password: secret, permissions: {{ {permissions} }}");
    format!("authorization {{ timeout: 60, users: [{{ {user} }}] }}")
}

/// The settings of a server that listens for others at `own`, and dials `other`.
fn routes(own: &Port, other: &Port) -> String {
    let (own, other) = (own.address(), other.address());
    format!("cluster {{ name: c, listen: \"{own}\", routes: [\"nats://{other}\"] }}")
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn permissions_that_cover_too_little_are_named() {
    let cluster = Cluster::new(Over::Any).await;
    let url = |nats: &NatsServer| format!("nats://ada:secret@{}", nats.address());
    let too_little = [
        "publish: \"other.>\"",
        "subscribe: \"other.>\"",
        "publish: \"amorphos.*.all\"",
        "subscribe: { deny: \"amorphos.*.all\" }",
    ];
    for permissions in too_little {
        let nats = NatsServer::with(&login(permissions), &[]).await;
        let error = replica(&cluster, url(&nats)).await.expect_err(permissions);
        let error = error.to_string();
        assert!(error.contains("Permissions Violation"), "{error}");
        assert!(
            error.contains("publish and subscribe to amorphos."),
            "{error}"
        );
    }

    let enough = login("publish: \"amorphos.*.*\", subscribe: \"amorphos.*.*\"");
    let nats = NatsServer::with(&enough, &[]).await;
    let replica = replica(&cluster, url(&nats)).await.unwrap();
    nats.reload(&login(too_little[1]));
    until_unready(&replica, "Permissions Violation").await;
    nats.reload(&enough);
    until_ready(&replica).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn a_replica_that_the_others_cannot_hear_is_not_ready() {
    let (cluster, apart) = (Cluster::new(Over::Any).await, NatsServer::new().await);
    let [first] = cluster.start(|builder| builder).await;
    let alone = replica(&cluster, apart.url()).await.unwrap();
    until_unready(&alone, "route").await;
    until_unready(&first, "route").await;

    // The larger part carries on.
    let [second] = cluster.start(|builder| builder).await;
    until_ready(&first).await;
    until_unready(&alone, "2 of the 2 other replicas").await;

    // Replicas that have died are not missed.
    tokio::join!(first.abort(), second.abort());
    until_ready(&alone).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn replicas_leave_a_lame_duck_without_losing_or_repeating_a_note() {
    let (mut cluster, ports) = (
        Cluster::new(Over::Any).await,
        [(); 2].map(|()| Port::reserve()),
    );
    cluster.nats = NatsServer::with(&routes(&ports[0], &ports[1]), &[]).await;
    let other = NatsServer::with(&routes(&ports[1], &ports[0]), &[]).await;
    until("they are joined", async || {
        other.log().contains("Route connection created")
    })
    .await;
    // They are told only of the first server, and learn of the other from it.
    let [one, two] = cluster.start(|builder| builder).await;
    let (one, two) = (one.replicas(), two.replicas());
    let mut notes = two.subscribe("t");

    let (sent, gone) = (Cell::new(0), Cell::new(false));
    signal(cluster.nats.pid(), "USR2");
    let send = async {
        while !gone.get() {
            two.check().unwrap();
            one.broadcast("t", sent.get().to_string()).await.unwrap();
            sent.set(sent.get() + 1);
            sleep(Duration::from_millis(2)).await;
        }
        one.broadcast("t", "last").await.unwrap();
    };
    let receive = async {
        let mut received = Vec::new();
        loop {
            let note = timeout(Duration::from_secs(90), notes.next()).await;
            match str::from_utf8(&note.unwrap().unwrap())
                .unwrap()
                .parse::<u32>()
            {
                Ok(number) => received.push(number),
                Err(_) => return received,
            }
        }
    };
    let ((), mut received, ()) = tokio::join!(send, receive, async {
        until("it has gone", async || {
            cluster.nats.log().contains("Server Exiting")
        })
        .await;
        gone.set(true);
    });
    received.sort_unstable();
    assert!(
        received == (0..sent.get()).collect::<Vec<_>>(),
        "{} of {sent:?}",
        received.len()
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn a_renewed_certificate_is_read_and_a_refusal_is_logged_once() {
    let (site, postgres) = (Site::new([A]), Postgres::new());
    let [old, new] =
        ["old", "new"].map(|name| rcgen::generate_simple_self_signed([name.to_owned()]).unwrap());
    let issued = site.authority().issue(&name("127.0.0.1")).unwrap();
    let files = [
        ("cert.pem", &*issued.certificate),
        ("key.pem", &issued.key),
        ("clients.pem", &old.cert.pem()),
    ];
    let tls = "tls { cert_file: cert.pem, key_file: key.pem, ca_file: clients.pem, verify: true, timeout: 60 }";
    let mut nats = NatsServer::with(tls, &files).await;
    let settings = format!(
        "[store]\nurl = '{}'\n[cluster]\nnats = '{}'\nca = ['ca.pem']\ncert = 'own.pem'\nkey = 'own.key'",
        postgres.url(),
        nats.url()
    );
    let mut replica = site.daemon(A, &settings);
    replica.write("own.pem", old.cert.pem());
    replica.write("own.key", old.signing_key.serialize_pem());
    replica.start().await;

    nats.kill().await;
    nats.write("clients.pem", &new.cert.pem());
    nats.start().await;
    until("it has been refused several times", async || {
        nats.log().matches("TLS handshake error").count() >= 8
    })
    .await;
    let log = replica.log();
    let causes = log
        .lines()
        .filter(|line| line.contains("cannot connect to NATS"));
    assert_eq!(
        causes.filter(|line| line.contains("alert")).count(),
        1,
        "{log}"
    );

    replica.write("own.pem", new.cert.pem());
    replica.write("own.key", new.signing_key.serialize_pem());
    until("it is ready", async || {
        replica.http("GET", "/readyz", "").await.0 == 200
    })
    .await;
}
