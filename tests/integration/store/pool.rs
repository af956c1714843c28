//! Connections to PostgreSQL that are scarce, silent, slow or read-only.

use amorphos_store::{Error, Store, sql};
use futures_util::future::{join_all, try_join_all};

use super::{NOTES, big_note, note, number, on_postgres, on_sqlite, texts};
use crate::support::postgres::Postgres;
use crate::support::relay::Relay;
use crate::support::wait::until;

const SESSIONS: &str = "SELECT COUNT(*) FROM pg_stat_activity
    WHERE backend_type = 'client backend' AND application_name <> 'psql'";
const UNREPLICATED: &str = "SELECT COUNT(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";

async fn behind(relay: &Relay) -> Store {
    let url = format!("postgres://postgres@{}/postgres", relay.address());
    Store::postgres(&url).await.unwrap()
}

async fn slow_transactions(store: &Store, count: usize) {
    let one = async |_| {
        let mut tx = store.begin().await?;
        tx.execute(sql("SELECT pg_sleep(0.5)")).await?;
        tx.commit().await
    };
    try_join_all((0..count).map(one)).await.unwrap();
}

async fn set(server: &Postgres, setting: &str, value: &str) {
    server.psql(&format!(
        "ALTER SYSTEM SET {setting} = '{value}'; SELECT pg_reload_conf()"
    ));
    let show = format!("SHOW {setting}");
    until("it is in force", async || server.psql(&show) == value).await;
}

async fn until_unready(store: &Store, cause: &str) {
    until(cause, async || {
        let outcome = store.check_ready().await;
        outcome.is_err_and(|error| error.to_string().contains(cause))
    })
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn work_waits_for_one_of_the_connections_that_a_role_may_have() {
    let server = Postgres::new();
    server.psql("CREATE ROLE app LOGIN CONNECTION LIMIT 5");
    let store = Store::postgres(&server.url_as("app")).await.unwrap();
    slow_transactions(&store, 60).await;
    store.check_ready().await.unwrap();
    // Another replica, or a command, gets a connection once these are idle.
    until("there is a connection to spare", async || {
        Store::postgres(&server.url_as("app")).await.is_ok()
    })
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_pool_keeps_to_its_size() {
    let server = Postgres::new();
    for size in [1, 3] {
        let store = Store::postgres_with_connections(&server.url(), size)
            .await
            .unwrap();
        let ((), ready) = tokio::join!(slow_transactions(&store, 8), store.check_ready());
        ready.unwrap();
        assert!(server.psql(SESSIONS).parse::<u32>().unwrap() <= size);
        store.close().await;
        until("they have ended", async || server.psql(SESSIONS) == "0").await;
    }
    assert!(
        Store::postgres_with_connections(&server.url(), 0)
            .await
            .is_err()
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_read_only_database_is_not_ready_and_is_dialled_afresh() {
    let (server, store) = on_postgres().await;
    slow_transactions(&store, 8).await;
    set(&server, "default_transaction_read_only", "on").await;
    until_unready(&store, "read-only").await;
    assert!(
        store
            .execute(note("refused"))
            .await
            .unwrap_err()
            .is_transient()
    );
    assert!(texts(&store).await.is_empty());

    // Sessions that begin now stay read-only, as those left on a demoted server do.
    server.psql(
        "SET default_transaction_read_only = off;
        ALTER ROLE postgres SET default_transaction_read_only = on",
    );
    server.psql(
        "SELECT pg_terminate_backend(pid, 30000) FROM pg_stat_activity
        WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()",
    );
    slow_transactions(&store, 8).await;
    server.psql(
        "SET default_transaction_read_only = off;
        ALTER ROLE postgres SET default_transaction_read_only = off",
    );
    until("it is ready", async || store.check_ready().await.is_ok()).await;
    store.execute(note("stored")).await.unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn of_several_servers_the_one_that_can_write_is_used() {
    let (first, second) = (Postgres::new(), Postgres::new());
    let url = format!(
        "postgres://postgres@{},{}/postgres",
        first.address(),
        second.address()
    );
    let store = Store::postgres(&url).await.unwrap();
    let port = async || number(&store, "SELECT inet_server_port()").await;
    assert_eq!(port().await, i64::from(first.address().port()));
    set(&first, "default_transaction_read_only", "on").await;
    let second = i64::from(second.address().port());
    until("it has moved", async || port().await == second).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn connections_that_go_silent_give_their_places_back() {
    let server = Postgres::new();
    let relay = Relay::to(server.address(), None).await;
    let store = behind(&relay).await;
    // While idle, and between the statements of a transaction that is then dropped.
    slow_transactions(&store, 16).await;
    let open = try_join_all((0..8).map(|_| store.begin())).await.unwrap();
    relay.freeze();
    drop(open);
    slow_transactions(&store, 32).await;

    // In the middle of a statement. It is given up because the server has done with it.
    let asleep = "SELECT COUNT(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    let sleepers = join_all((0..15).map(|_| store.execute(sql("SELECT pg_sleep(14)"))));
    let (outcomes, ()) = tokio::join!(sleepers, async {
        until("they all run", async || server.psql(asleep) == "15").await;
        relay.freeze();
        server.psql(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'",
        );
    });
    for error in outcomes.into_iter().map(Result::unwrap_err) {
        assert!(error.to_string().contains("went silent"), "{error}");
    }
    let all = try_join_all((0..15).map(|_| store.begin())).await;
    assert_eq!(all.unwrap().len(), 15);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn commits_that_wait_for_a_standby_keep_their_places() {
    let server = Postgres::new();
    let store = Store::postgres_with_connections(&server.url(), 4)
        .await
        .unwrap();
    store.migrate(&NOTES).await.unwrap();
    set(&server, "synchronous_standby_names", "gone").await;
    until_unready(&store, "synchronous standby").await;

    let write = async |n: i32| store.execute(note(&n.to_string())).await;
    for error in join_all((0..3).map(write))
        .await
        .into_iter()
        .map(Result::unwrap_err)
    {
        assert!(matches!(error, Error::Unreachable { .. }), "{error}");
        assert!(error.to_string().contains("synchronous standby"), "{error}");
    }
    assert!(join_all((3..6).map(write)).await.iter().all(Result::is_err));
    assert_eq!(server.psql(UNREPLICATED), "3");
    until_unready(&store, "synchronous standby").await;

    set(&server, "synchronous_standby_names", "").await;
    until("it is ready", async || store.check_ready().await.is_ok()).await;
    write(6).await.unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_commit_whose_wait_for_the_standby_is_cancelled_is_not_acknowledged() {
    let (server, store) = on_postgres().await;
    set(&server, "synchronous_standby_names", "gone").await;
    until_unready(&store, "synchronous standby").await;
    let in_a_transaction = async {
        let mut tx = store.begin().await?;
        tx.execute(note("a")).await?;
        tx.commit().await
    };
    let (a, b, ()) = tokio::join!(in_a_transaction, store.execute(note("b")), async {
        until("both wait", async || server.psql(UNREPLICATED) == "2").await;
        server.psql(
            "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'",
        );
    });
    for error in [a.unwrap_err(), b.unwrap_err()] {
        assert!(matches!(error, Error::Unreachable { .. }), "{error}");
        assert!(
            error.to_string().contains("may have been stored"),
            "{error}"
        );
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_slow_upload_is_not_taken_for_idleness() {
    let (server, (_dir, source)) = (Postgres::new(), on_sqlite().await);
    let relay = Relay::to(server.address(), Some(500_000)).await;
    let target = behind(&relay).await;
    source.execute(big_note("copied", 4 << 20)).await.unwrap();
    source.copy_to(&target).await.unwrap();

    let mut tx = target.begin().await.unwrap();
    tx.execute(big_note("sent", 4 << 20)).await.unwrap();
    let limit = tx
        .fetch_one(sql("SHOW idle_in_transaction_session_timeout"))
        .await;
    assert_eq!(limit.unwrap().get::<String>(0).unwrap(), "5s");
    tx.commit().await.unwrap();
    assert_eq!(texts(&target).await, ["copied", "sent"]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_folder_whose_data_has_moved_opens_only_on_purpose() {
    let (server, (dir, source)) = (Postgres::new(), on_sqlite().await);
    let url = server.url().replace('@', ":hunter2@");
    let target = Store::postgres(&url).await.unwrap();
    source.copy_to(&target).await.unwrap();
    source.mark_moved_to(&target).unwrap();
    source.close().await;

    let error = Store::sqlite(dir.path()).await.unwrap_err().to_string();
    let mark = dir.path().join("moved-to-postgres");
    assert!(error.contains(&server.address().to_string()), "{error}");
    assert!(
        error.contains(mark.to_str().unwrap()) && !error.contains("hunter2"),
        "{error}"
    );
    Store::sqlite_even_if_moved(dir.path())
        .await
        .unwrap()
        .close()
        .await;
    std::fs::remove_file(mark).unwrap();
    Store::sqlite(dir.path()).await.unwrap();
}
