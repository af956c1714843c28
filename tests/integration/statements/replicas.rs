//! Keys on PostgreSQL, which replicas share.

use std::time::Duration;

use amorphos::testing::Network;
use amorphos::{Config, Host};
use futures_util::future::join_all;
use tempfile::TempDir;

use super::{POST, assert_refused, keys_of, sign};
use crate::support::federation::name;
use crate::support::postgres::Postgres;
use crate::support::wait::until;

const DAY: Duration = Duration::from_secs(24 * 3600);

fn config() -> Config {
    Config::new(name("a.example"))
}

async fn start(config: Config) -> Host {
    Network::new().builder(config).start().await.unwrap()
}

/// There is no NATS here, which is the same as losing every note.
#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn replicas_that_sign_their_first_statements_at_once_end_with_one_history() {
    let (postgres, network) = (Postgres::new(), Network::new());
    let replica = || config().postgres(postgres.url());
    let signers = join_all((0..3).map(|_| start(replica()))).await;
    // The one that other hosts reach has signed nothing itself.
    let front = network.builder(replica()).start().await.unwrap();
    let statements = join_all(signers.iter().map(sign)).await;
    until("the idle replica has the key", async || {
        !keys_of(&front).is_empty()
    })
    .await;
    assert_eq!(keys_of(&front).len(), 1);
    let c = network.start("c.example", []).await.unwrap();
    for (signer, statement) in signers.iter().zip(&statements) {
        assert_eq!(keys_of(signer), keys_of(&front));
        c.verify(POST, statement).await.unwrap();
    }

    front.rotate_keys(Duration::ZERO).await.unwrap();
    let next = sign(&signers[0]).await;
    signers[1].verify(POST, &next).await.unwrap();
    assert_refused(signers[1].verify(POST, &statements[0]).await, "withdrawn");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn keys_move_to_postgres_and_outlast_the_restore_of_an_old_dump() {
    let (postgres, folder) = (Postgres::new(), TempDir::new().unwrap());
    let lone = || config().data_dir(folder.path());
    let file = || std::fs::read_to_string(folder.path().join("statement-keys.json")).unwrap();
    let a = start(lone()).await;
    let (first, keys) = (sign(&a).await, keys_of(&a));
    a.shutdown().await;
    amorphos::move_to_postgres(a.name(), folder.path(), &postgres.url())
        .await
        .unwrap();

    let a = start(lone().postgres(postgres.url())).await;
    sign(&a).await;
    assert_eq!(keys_of(&a), keys);
    assert!(!file().contains("\"seed\": \""));
    postgres.psql("CREATE TABLE dump AS SELECT * FROM amorphos_statement_keys");
    a.rotate_keys(DAY).await.unwrap();
    let second = sign(&a).await;
    a.shutdown().await;

    postgres.psql("UPDATE amorphos_statement_keys SET history = (SELECT history FROM dump)");
    let a = start(lone().postgres(postgres.url())).await;
    for statement in [first, second] {
        a.verify(POST, &statement).await.unwrap();
    }
    let stored = postgres.psql("SELECT history FROM amorphos_statement_keys");
    assert!(stored.contains("seed") && !stored.contains("\"seed\": \""));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn keys_that_one_replica_has_seen_serve_another() {
    let (postgres, network) = (Postgres::new(), Network::new());
    let replica = || config().postgres(postgres.url());
    let b = network.start("b.example", []).await.unwrap();
    let statement = sign(&b).await;
    let near = network.builder(replica()).start().await.unwrap();
    near.verify(POST, &statement).await.unwrap();
    let cut_off = start(replica()).await;
    assert_eq!(
        cut_off.verify(POST, &statement).await.unwrap().host,
        *b.name()
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn only_the_newest_ten_thousand_issuers_are_stored() {
    let (postgres, network) = (Postgres::new(), Network::new());
    let a = network
        .builder(config().postgres(postgres.url()))
        .start()
        .await
        .unwrap();
    let meet = async |host| {
        let issuer = network.start(host, []).await.unwrap();
        a.verify(POST, &sign(&issuer).await).await.unwrap();
    };
    meet("b.example").await;
    postgres.psql(
        "INSERT INTO amorphos_statement_issuers SELECT n, '[]', n FROM generate_series(1, 10000) n",
    );
    meet("c.example").await;
    let kept = postgres
        .psql("SELECT COUNT(*) || ' from ' || MIN(fetched_at) FROM amorphos_statement_issuers");
    assert!(kept.contains("10000 from 3"), "{kept}");
}
