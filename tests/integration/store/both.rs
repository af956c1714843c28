//! What must be the same on every database.

use std::pin::pin;

use amorphos_store::{Error, Schema, Store, Value, sql};
use futures_util::future::try_join_all;
use futures_util::poll;

use super::{CREATE_NOTES, NOTES, note, number, texts};

macro_rules! on_each_database {
    ($($test:ident,)*) => {
        mod sqlite {$(
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn $test() {
                let (_dir, store) = crate::store::on_sqlite().await;
                super::$test(store).await;
            }
        )*}

        mod temporary {$(
            #[tokio::test(start_paused = true)]
            async fn $test() {
                super::$test(crate::store::on_temporary().await).await;
            }
        )*}

        mod postgres {$(
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            #[ignore = "needs PostgreSQL"]
            async fn $test() {
                let (_server, store) = crate::store::on_postgres().await;
                super::$test(store).await;
            }
        )*}
    };
}

on_each_database! {
    values_come_back_as_they_went_in,
    any_text_is_stored_and_compared_exactly,
    rows_are_claimed_by_list,
    a_batch_is_picked_by_an_array,
    bulk_inserts_keep_their_order,
    only_committed_writes_are_seen,
    what_follows_a_commit_follows_nothing_else,
    a_failed_statement_ends_the_transaction,
    cancelling_anywhere_leaves_all_or_nothing,
    a_lock_prevents_lost_updates,
    migrations_apply_once_and_atomically,
    closing_ends_every_clone,
}

async fn values_come_back_as_they_went_in(store: Store) {
    let insert = || sql("INSERT INTO notes (text, number, data) VALUES ($1, $2, $3)");
    // NULL first, because PostgreSQL keeps the parameter types of a statement's first run.
    let values = [
        (None, None),
        (Some(i64::MIN), Some(vec![0, 255])),
        (Some(i64::MAX), Some(Vec::new())),
    ];
    for (index, (number, data)) in values.into_iter().enumerate() {
        let text = "é".repeat(index);
        let query = insert().bind(&text).bind(number).bind(data.clone());
        assert_eq!(store.execute(query).await.unwrap(), 1);
        let select = sql("SELECT text, number, data FROM notes WHERE text = $1").bind(&text);
        let row = store.fetch_one(select).await.unwrap();
        assert_eq!(row.get::<String>(0).unwrap(), text);
        assert_eq!(row.get::<Option<i64>>(1).unwrap(), number);
        assert_eq!(row.get::<Option<Vec<u8>>>(2).unwrap(), data);
    }

    let select = sql("SELECT 1, EXISTS (SELECT 1 FROM notes), $1, NULL").bind(false);
    let row = store.fetch_one(select).await.unwrap();
    assert_eq!(row.get::<i64>(0).unwrap(), 1);
    assert!(row.get::<bool>(1).unwrap());
    assert!(!row.get::<bool>(2).unwrap());
    assert!(
        row.get::<String>(0)
            .unwrap_err()
            .to_string()
            .contains("BIGINT")
    );
    assert!(row.get::<i64>(3).unwrap_err().to_string().contains("NULL"));
    assert!(
        row.get::<Option<i64>>(4)
            .unwrap_err()
            .to_string()
            .contains("missing")
    );

    let nothing = sql("SELECT id FROM notes WHERE id < 0");
    assert!(
        store
            .fetch_optional(nothing.clone())
            .await
            .unwrap()
            .is_none()
    );
    assert!(store.fetch_one(nothing).await.is_err());
}

async fn any_text_is_stored_and_compared_exactly(store: Store) {
    let awkward = [
        "\0",
        "\u{FFFF}",
        "\u{FFFF}0",
        "\u{FFFF}\0",
        "a\0b",
        "a",
        "\"\\\n😀",
        "007",
    ];
    for text in awkward {
        store.execute(note(text)).await.unwrap();
    }
    assert_eq!(texts(&store).await, awkward);
    for text in awkward {
        let select = sql("SELECT text FROM notes WHERE text = $1 AND text = ANY($2)");
        let rows = store
            .fetch_all(select.bind(text).bind(vec![text.to_owned()]))
            .await
            .unwrap();
        assert_eq!(rows.len(), 1);
        assert_eq!(rows[0].get::<String>(0).unwrap(), text);
    }
}

async fn rows_are_claimed_by_list(store: Store) {
    for text in ["a", "b", "c"] {
        store.execute(note(text)).await.unwrap();
    }
    let claim = sql("UPDATE notes SET number = $2 WHERE id IN
        (SELECT id FROM notes WHERE id = ANY($1) ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED)
        RETURNING text, number");
    let mut tx = store.begin().await.unwrap();
    let row = tx
        .fetch_one(claim.bind(vec![3_i64, 2]).bind(7))
        .await
        .unwrap();
    assert_eq!(
        (row.get(0).unwrap(), row.get(1).unwrap()),
        ("b".to_owned(), 7)
    );
    let delete = || sql("DELETE FROM notes WHERE id = ANY($1)");
    assert_eq!(
        tx.execute(delete().bind(Vec::<i64>::new())).await.unwrap(),
        0
    );
    assert_eq!(
        tx.execute(delete().bind(vec![1_i64, 3, 9])).await.unwrap(),
        2
    );
    tx.commit().await.unwrap();
    assert_eq!(texts(&store).await, ["b"]);
}

async fn a_batch_is_picked_by_an_array(store: Store) {
    for text in ["a", "b", "c", "d", "e"] {
        store.execute(note(text)).await.unwrap();
    }
    for statement in [
        "DELETE FROM notes WHERE id = ANY(ARRAY(
            SELECT id FROM notes WHERE id > $1 ORDER BY id LIMIT 2 FOR UPDATE SKIP LOCKED))",
        "DELETE FROM notes WHERE ctid = ANY(ARRAY(SELECT ctid FROM notes WHERE id > $1 LIMIT 2))",
    ] {
        assert_eq!(store.execute(sql(statement).bind(1)).await.unwrap(), 2);
    }
    assert_eq!(texts(&store).await, ["a"]);
}

async fn bulk_inserts_keep_their_order(store: Store) {
    let expected: Vec<_> = (0..255).rev().map(|n| n.to_string()).collect();
    let rows = expected
        .iter()
        .map(|text| vec![text.into(), Value::from(true)])
        .collect();
    let mut tx = store.begin().await.unwrap();
    tx.insert("notes", &["text"], Vec::new()).await.unwrap();
    tx.insert("notes", &["text", "number"], rows).await.unwrap();
    tx.commit().await.unwrap();
    assert_eq!(texts(&store).await, expected);

    let mut tx = store.begin().await.unwrap();
    let short = vec![vec!["x".into()]];
    assert!(
        tx.insert("notes", &["text", "number"], short)
            .await
            .is_err()
    );
    assert!(tx.commit().await.is_err());
}

async fn only_committed_writes_are_seen(store: Store) {
    let mut tx = store.begin().await.unwrap();
    tx.execute(note("dropped")).await.unwrap();
    assert!(texts(&store).await.is_empty());
    drop(tx);
    store.begin().await.unwrap().commit().await.unwrap();
    store.execute(note("kept")).await.unwrap();
    assert_eq!(texts(&store).await, ["kept"]);
}

async fn what_follows_a_commit_follows_nothing_else(store: Store) {
    let (ran, mut runs) = tokio::sync::mpsc::unbounded_channel();
    let begin = async |text: &'static str| {
        let (mut tx, ran) = (store.begin().await.unwrap(), ran.clone());
        tx.after_commit(move || ran.send(text).unwrap());
        _ = tx.execute(note(text)).await;
        tx
    };
    drop(begin("dropped").await);
    begin("committed").await.commit().await.unwrap();
    begin("committed").await.commit().await.unwrap_err();
    _ = poll!(Box::pin(begin("not awaited").await.commit()));
    assert_eq!(runs.recv().await, Some("committed"));
    assert_eq!(runs.recv().await, Some("not awaited"));
    assert_eq!(texts(&store).await, ["committed", "not awaited"]);
}

async fn a_failed_statement_ends_the_transaction(store: Store) {
    let mut tx = store.begin().await.unwrap();
    tx.execute(note("a")).await.unwrap();
    let error = tx.execute(note("a")).await.unwrap_err();
    assert!(matches!(error, Error::Constraint { .. }), "{error}");
    assert!(!error.is_transient());
    assert!(tx.execute(note("b")).await.is_err());
    assert!(tx.commit().await.is_err());

    let error = store.execute(sql("DELETE FROM nowhere")).await.unwrap_err();
    assert!(
        matches!(&error, Error::Other(text) if text.contains("nowhere")),
        "{error}"
    );
    store.execute(note("c")).await.unwrap();
    assert_eq!(texts(&store).await, ["c"]);
}

async fn cancelling_anywhere_leaves_all_or_nothing(store: Store) {
    for round in 0..200 {
        let pair = async {
            let mut tx = store.begin().await?;
            tx.execute(note(&format!("first {round}"))).await?;
            tx.execute(note(&format!("second {round}"))).await?;
            tx.commit().await
        };
        let cancelled = async {
            let mut pair = pin!(pair);
            // Each time the future is woken it has reached another await.
            let mut polls = round % 20;
            std::future::poll_fn(|cx| match pair.as_mut().poll(cx) {
                std::task::Poll::Pending if polls > 0 => {
                    polls -= 1;
                    std::task::Poll::Pending
                }
                _ => std::task::Poll::Ready(()),
            })
            .await;
        };
        let neighbour = store.execute(note(&format!("neighbour {round}")));
        tokio::join!(neighbour, cancelled).0.unwrap();
    }
    let texts = texts(&store).await;
    let rounds = |kind: &str| {
        let mut rounds: Vec<_> = texts
            .iter()
            .filter_map(|text| text.strip_prefix(kind))
            .collect();
        rounds.sort_unstable();
        rounds
    };
    assert_eq!(rounds("neighbour").len(), 200);
    assert!(!rounds("first").is_empty());
    assert_eq!(rounds("first"), rounds("second"));
}

async fn a_lock_prevents_lost_updates(store: Store) {
    store
        .execute(sql(
            "INSERT INTO notes (text, number) VALUES ('counter', 0)",
        ))
        .await
        .unwrap();
    let increments = (0..12).map(|_| {
        let store = store.clone();
        tokio::spawn(async move {
            let mut tx = store.begin().await.unwrap();
            tx.lock("counter").await.unwrap();
            let row = tx.fetch_one(sql("SELECT number FROM notes")).await.unwrap();
            let next = row.get::<i64>(0).unwrap() + 1;
            tx.execute(sql("UPDATE notes SET number = $1").bind(next))
                .await
                .unwrap();
            tx.commit().await.unwrap();
        })
    });
    try_join_all(increments).await.unwrap();
    assert_eq!(number(&store, "SELECT number FROM notes").await, 12);
}

async fn migrations_apply_once_and_atomically(store: Store) {
    const BROKEN: Schema = Schema::new(
        "notes",
        &[CREATE_NOTES, "CREATE TABLE tags (name TEXT); NOT SQL"],
    );
    const NEXT: Schema = Schema::new(
        "notes",
        &[
            CREATE_NOTES,
            "CREATE TABLE tags (name TEXT); INSERT INTO tags VALUES ('BYTEA'); -- seed",
        ],
    );
    let error = store.migrate(&BROKEN).await.unwrap_err().to_string();
    assert!(error.contains("migration 2 of schema `notes`"), "{error}");

    try_join_all((0..4).map(|_| store.migrate(&NEXT)))
        .await
        .unwrap();
    assert_eq!(
        number(
            &store,
            "SELECT COUNT(*) FROM tags WHERE name = 'BY' || 'TEA'"
        )
        .await,
        1
    );

    let error = store.migrate(&NOTES).await.unwrap_err();
    assert!(
        matches!(
            error,
            Error::Newer {
                found: 2,
                known: 1,
                ..
            }
        ),
        "{error}"
    );
    assert_eq!(
        number(&store, "SELECT COUNT(*) FROM amorphos_schemas").await,
        2
    );
}

async fn closing_ends_every_clone(store: Store) {
    let clone = store.clone();
    clone.ping().await.unwrap();
    let mut tx = store.begin().await.unwrap();
    tx.execute(note("last")).await.unwrap();
    let mut closing = pin!(store.close());
    assert!(poll!(&mut closing).is_pending());
    tokio::join!(tx.commit(), closing).0.unwrap();

    assert!(matches!(clone.ping().await, Err(Error::Closed)));
    assert!(matches!(
        clone.execute(note("late")).await,
        Err(Error::Closed)
    ));
    clone.close().await;
}
