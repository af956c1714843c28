//! What only a server can do: restart, be shared, and take a password.

use std::path::Path;

use amorphos_store::{Error, Store, sql};
use futures_util::future::join_all;

use super::{NOTES, note, number, on_postgres, texts};
use crate::support::postgres::Postgres;

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_store_recovers_after_a_restart() {
    let (mut server, store) = on_postgres().await;
    store.execute(note("before")).await.unwrap();
    let mut tx = store.begin().await.unwrap();
    tx.execute(note("cut off")).await.unwrap();
    server.stop();
    assert!(tx.commit().await.unwrap_err().is_transient());
    let error = store.ping().await.unwrap_err();
    assert!(
        matches!(error, Error::Unreachable { .. }) && error.is_transient(),
        "{error}"
    );

    server.start();
    store.execute(note("after")).await.unwrap();
    assert_eq!(texts(&store).await, ["before", "after"]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn replicas_starting_together_migrate_once() {
    let server = Postgres::new();
    let replicas = join_all((0..4).map(|_| async {
        let store = Store::postgres(&server.url()).await.unwrap();
        store.migrate(&NOTES).await.unwrap();
        store
    }))
    .await;
    assert!(replicas[0].is_shared());
    assert_eq!(
        number(&replicas[0], "SELECT COUNT(*) FROM amorphos_schemas").await,
        1
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_paused_replica_loses_its_locks() {
    let (_server, store) = on_postgres().await;
    let mut paused = store.begin().await.unwrap();
    paused.lock("key").await.unwrap();
    paused.execute(note("paused")).await.unwrap();

    let mut next = store.begin().await.unwrap();
    next.lock("key").await.unwrap();
    next.execute(note("next")).await.unwrap();
    next.commit().await.unwrap();
    assert!(matches!(paused.commit().await, Err(Error::Revoked)));
    assert_eq!(texts(&store).await, ["next"]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_deadlock_is_transient() {
    let (_server, store) = on_postgres().await;
    let (mut a, mut b) = (store.begin().await.unwrap(), store.begin().await.unwrap());
    a.lock("a").await.unwrap();
    b.lock("b").await.unwrap();
    let (a, b) = tokio::join!(a.lock("b"), b.lock("a"));
    assert_ne!(a.is_ok(), b.is_ok());
    let error = a.and(b).unwrap_err();
    assert!(
        matches!(error, Error::Busy { .. }) && error.is_transient(),
        "{error}"
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_password_is_never_shown() {
    let mut server = Postgres::new();
    let url = server.url().replace('@', ":hunter2@");
    let store = Store::postgres(&url).await.unwrap();
    let mut errors = vec![store.execute(sql("NOT SQL")).await.unwrap_err()];
    for wrong in [
        format!("{url}_missing"),
        format!("{url}?sslmode=perhaps"),
        url.replace("postgres://", "mysql://"),
        url.replace("postgres://", ""),
        url.replace("hunter2", "x/hunter2"),
    ] {
        let error = Store::postgres(&wrong).await.unwrap_err();
        assert!(!error.is_transient(), "{error}");
        errors.push(error);
    }
    server.stop();
    errors.push(Store::postgres(&url).await.unwrap_err());
    assert!(matches!(errors.last(), Some(Error::Unreachable { .. })));
    let shown = format!("{store:?} {errors:?}");
    assert!(
        shown.contains("127.0.0.1") && !shown.contains("hunter2"),
        "{shown}"
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_backup_points_to_pg_dump() {
    let (_server, store) = on_postgres().await;
    let error = store.backup(Path::new("backup.db")).await.unwrap_err();
    assert!(error.to_string().contains("pg_dump"), "{error}");
}
