//! Statements that a PostgreSQL session keeps prepared, and the values that they take and give.

use amorphos_store::{Store, sql};

use super::{NOTES, note, number};
use crate::support::postgres::Postgres;

async fn on_one_session() -> (Postgres, Store) {
    let server = Postgres::new();
    let store = Store::postgres_with_connections(&server.url(), 1).await;
    let store = store.unwrap();
    store.migrate(&NOTES).await.unwrap();
    (server, store)
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_statement_is_prepared_once_and_only_so_many_are_kept() {
    let (_server, store) = on_one_session().await;
    for text in ["a", "b", "c"] {
        store.execute(note(text)).await.unwrap();
    }
    let runs = "SELECT generic_plans + custom_plans FROM pg_prepared_statements
        WHERE statement LIKE 'INSERT INTO notes%'";
    assert_eq!(number(&store, runs).await, 3);

    for n in 0..300 {
        assert_eq!(number(&store, format!("SELECT {n}").leak()).await, n);
    }
    let kept = number(&store, "SELECT COUNT(*) FROM pg_prepared_statements").await;
    assert!(kept <= 101, "{kept}");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_statement_outlives_a_change_to_its_table() {
    let (server, store) = on_one_session().await;
    store.execute(note("a")).await.unwrap();
    let all = || sql("SELECT * FROM notes");
    store.fetch_one(all()).await.unwrap();
    server.psql("ALTER TABLE notes ADD COLUMN fifth BIGINT DEFAULT 5");
    let row = store.fetch_one(all()).await.unwrap();
    assert_eq!(row.get::<i64>(4).unwrap(), 5);

    // The server has aborted a transaction by then, so only the next one can succeed.
    server.psql("ALTER TABLE notes ADD COLUMN sixth BIGINT DEFAULT 6");
    let mut tx = store.begin().await.unwrap();
    let error = tx.fetch_one(all()).await.unwrap_err();
    assert!(error.to_string().contains("cached plan"), "{error}");
    let mut tx = store.begin().await.unwrap();
    assert_eq!(tx.fetch_one(all()).await.unwrap().get::<i64>(5).unwrap(), 6);
    tx.commit().await.unwrap();

    store.execute(sql("DEALLOCATE ALL")).await.unwrap();
    store.fetch_one(all()).await.unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn one_text_takes_parameters_of_different_types() {
    let (_server, store) = on_one_session().await;
    let echo = || sql("SELECT $1");
    let row = store.fetch_one(echo().bind(7)).await.unwrap();
    assert_eq!(row.get::<i64>(0).unwrap(), 7);
    let row = store.fetch_one(echo().bind("8 bytes!")).await.unwrap();
    assert_eq!(row.get::<String>(0).unwrap(), "8 bytes!");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn times_read_the_same_whatever_the_server_prefers() {
    let server = Postgres::new();
    server.psql(
        "ALTER ROLE postgres SET TimeZone = 'Asia/Tokyo'; ALTER ROLE postgres SET DateStyle = German",
    );
    let store = Store::postgres(&server.url()).await.unwrap();
    let select = sql("SELECT to_timestamp(0)::text, 1.5, 2::smallint, 'x'::varchar");
    let row = store.fetch_one(select).await.unwrap();
    assert_eq!(row.get::<String>(0).unwrap(), "1970-01-01 00:00:00+00");
    let error = row.get::<i64>(1).unwrap_err();
    assert!(error.to_string().ends_with("it is NUMERIC"), "{error}");
    assert_eq!(row.get::<i64>(2).unwrap(), 2);
    assert_eq!(row.get::<String>(3).unwrap(), "x");
}
