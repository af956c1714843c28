//! SQLite transactions sharing a commit. On one thread, futures that are joined all queue before
//! the committer does, and so make one group.

use std::fs;
use std::path::Path;
use std::time::Duration;

use amorphos_store::{Error, Store, sql};
use futures_util::FutureExt;
use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep};

use super::{big_note, note, number, on_sqlite, on_temporary, texts};

/// Counts the frames of the write-ahead log that end a commit, which carry the database's size.
fn commits(dir: &Path) -> usize {
    let log = fs::read(dir.join("amorphos.db-wal")).unwrap();
    let page_size = u32::from_be_bytes(log[8..12].try_into().unwrap()) as usize;
    log[32..]
        .chunks(24 + page_size)
        .filter(|frame| frame[4..8] != [0; 4])
        .count()
}

async fn write_and_drop(store: &Store, text: &str) {
    store
        .begin()
        .await
        .unwrap()
        .execute(note(text))
        .await
        .unwrap();
}

#[tokio::test]
async fn waiting_transactions_share_one_commit() {
    let (dir, store) = on_sqlite().await;
    let before = commits(dir.path());
    try_join_all((0..25).map(|n| store.execute(note(&n.to_string()))))
        .await
        .unwrap();
    assert_eq!(commits(dir.path()), before + 1);
    assert_eq!(texts(&store).await.len(), 25);
}

#[tokio::test]
async fn a_rollback_spares_the_rest_of_its_group() {
    let (dir, store) = on_sqlite().await;
    let before = commits(dir.path());
    let ((), a, (), duplicate, (), b, ()) = tokio::join!(
        biased;
        write_and_drop(&store, "first"),
        store.execute(note("a")),
        write_and_drop(&store, "middle"),
        store.execute(note("a")),
        async { drop(store.begin().await.unwrap()) },
        store.execute(note("b")),
        write_and_drop(&store, "last"),
    );
    assert_eq!((a.unwrap(), b.unwrap()), (1, 1));
    assert!(matches!(duplicate, Err(Error::Constraint { .. })));
    assert_eq!(texts(&store).await, ["a", "b"]);
    assert_eq!(commits(dir.path()), before + 1);
}

#[tokio::test]
async fn a_cancelled_statement_ends_its_transaction() {
    let (_dir, store) = on_sqlite().await;
    let mut tx = store.begin().await.unwrap();
    tx.execute(note("before")).await.unwrap();
    // A statement may finish within its first poll, if its thread is quick to be scheduled.
    let read = || {
        sql(
            "WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n LIMIT 99999)
                       SELECT MAX(i) FROM n",
        )
    };
    while let Some(finished) = tx.execute(read()).now_or_never() {
        finished.unwrap();
    }
    assert!(
        tx.commit()
            .await
            .unwrap_err()
            .to_string()
            .contains("cancelled")
    );
    store.execute(note("after")).await.unwrap();
    assert_eq!(texts(&store).await, ["after"]);
}

#[tokio::test]
async fn a_full_disk_fails_the_group_and_the_writer_recovers() {
    let (dir, store) = on_sqlite().await;
    store
        .execute(sql("PRAGMA max_page_count = 40"))
        .await
        .unwrap();
    let (earlier, big, later) = tokio::join!(
        biased;
        store.execute(note("earlier")),
        store.execute(big_note("big", 1 << 20)),
        store.execute(note("later")),
    );
    for error in [earlier.unwrap_err(), big.unwrap_err()] {
        assert!(
            matches!(error, Error::Full { .. }) && error.is_transient(),
            "{error}"
        );
        assert!(error.to_string().contains(dir.path().to_str().unwrap()));
    }
    later.unwrap();

    store
        .execute(sql("PRAGMA max_page_count = 100000"))
        .await
        .unwrap();
    store.execute(big_note("big", 1 << 20)).await.unwrap();
    assert_eq!(texts(&store).await, ["later", "big"]);
}

#[tokio::test]
async fn a_failed_commit_is_reported_to_every_member() {
    let (_dir, store) = on_sqlite().await;
    let create = "CREATE TABLE stars (note BIGINT REFERENCES notes DEFERRABLE INITIALLY DEFERRED)";
    store.execute(sql(create)).await.unwrap();
    let (innocent, culprit) = tokio::join!(
        store.execute(note("lost")),
        store.execute(sql("INSERT INTO stars VALUES (404)")),
    );
    assert!(innocent.is_err() && culprit.is_err());
    store.execute(note("kept")).await.unwrap();
    assert_eq!(texts(&store).await, ["kept"]);
}

#[tokio::test(start_paused = true)]
async fn an_idle_transaction_is_revoked() {
    let store = on_temporary().await;
    let (earlier, mut idle) = tokio::join!(biased; store.execute(note("earlier")), async {
        let mut idle = store.begin().await.unwrap();
        idle.execute(note("idle")).await.unwrap();
        idle
    });
    earlier.unwrap();
    let mut next = store.begin().await.unwrap();
    next.execute(note("next")).await.unwrap();
    assert!(matches!(
        idle.execute(note("late")).await,
        Err(Error::Revoked)
    ));
    assert!(idle.commit().await.unwrap_err().is_transient());
    next.commit().await.unwrap();
    assert_eq!(texts(&store).await, ["earlier", "next"]);
}

#[tokio::test(start_paused = true)]
async fn a_long_transaction_that_keeps_working_is_not_revoked() {
    let store = on_temporary().await;
    let mut tx = store.begin().await.unwrap();
    for n in 0..5 {
        sleep(Duration::from_millis(1900)).await;
        tx.execute(note(&n.to_string())).await.unwrap();
    }
    tx.commit().await.unwrap();
    assert_eq!(texts(&store).await.len(), 5);
}

#[tokio::test(start_paused = true)]
async fn a_temporary_store_leaves_the_paused_clock_alone() {
    tokio::spawn(sleep(Duration::from_secs(60)));
    let start = Instant::now();
    let store = on_temporary().await;
    try_join_all((0..100).map(|n| store.execute(note(&n.to_string()))))
        .await
        .unwrap();
    assert_eq!(number(&store, "SELECT COUNT(*) FROM notes").await, 100);
    store.close().await;
    assert_eq!(Instant::now(), start);
}

#[tokio::test]
async fn the_log_shrinks_after_a_large_transaction() {
    let (dir, store) = on_sqlite().await;
    store.execute(big_note("big", 34 << 20)).await.unwrap();
    store.execute(note("small")).await.unwrap();
    let log = fs::metadata(dir.path().join("amorphos.db-wal")).unwrap();
    assert!(log.len() <= 16 << 20, "the log has {} bytes", log.len());
}

#[test]
fn a_store_outlives_the_runtime_of_its_committer() {
    let runtime = || {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap()
    };
    let (_dir, store) = runtime().block_on(async {
        let (dir, store) = on_sqlite().await;
        write_and_drop(&store, "orphan").await;
        (dir, store)
    });
    runtime().block_on(async {
        store.execute(note("kept")).await.unwrap();
        assert_eq!(texts(&store).await, ["kept"]);
    });
}
