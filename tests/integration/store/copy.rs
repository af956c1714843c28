//! Moving from SQLite to PostgreSQL.

use amorphos_store::{Error, Schema, Store, Value, sql};

use super::{NOTES, note, number, on_postgres, on_sqlite, on_temporary, texts};
use crate::support::postgres::Postgres;

/// Has seeded rows, and a foreign key to a table that is both created and sorted after it.
const LABELS: Schema = Schema::new(
    "labels",
    &[
        "CREATE TABLE labels (name TEXT PRIMARY KEY); INSERT INTO labels VALUES ('kept'), ('gone')",
        "CREATE TABLE Shelves (id BIGSERIAL PRIMARY KEY);
         ALTER TABLE labels ADD COLUMN shelf BIGINT REFERENCES Shelves (id)",
    ],
);

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_copy_carries_every_schema_row_and_sequence() {
    let (_dir, source) = on_sqlite().await;
    source.migrate(&LABELS).await.unwrap();
    let row = |n: i64| -> Vec<Value> {
        let data = (n % 2 == 0).then(|| vec![0_u8, 255]);
        vec![
            format!("{n}\0\u{FFFF}").into(),
            (n % 3 == 0).then_some(n).into(),
            data.into(),
        ]
    };
    let mut tx = source.begin().await.unwrap();
    tx.insert(
        "notes",
        &["text", "number", "data"],
        (1..=300).map(row).collect(),
    )
    .await
    .unwrap();
    for statement in [
        "DELETE FROM notes WHERE id > 290",
        "DELETE FROM labels WHERE name = 'gone'",
        "INSERT INTO Shelves DEFAULT VALUES",
        "UPDATE labels SET shelf = 1",
    ] {
        tx.execute(sql(statement)).await.unwrap();
    }
    tx.commit().await.unwrap();

    let server = Postgres::new();
    let target = Store::postgres(&server.url()).await.unwrap();
    let (from, to) = (source.clone(), target.clone());
    let copied = tokio::spawn(async move { from.copy_to(&to).await })
        .await
        .unwrap()
        .unwrap();
    let expected = [
        ("Shelves", 1),
        ("amorphos_schemas", 3),
        ("labels", 1),
        ("notes", 290),
    ];
    assert_eq!(
        copied,
        expected.map(|(table, rows)| (table.to_owned(), rows))
    );
    for table in ["SELECT * FROM notes ORDER BY id", "SELECT * FROM labels"] {
        let (a, b) =
            tokio::try_join!(source.fetch_all(sql(table)), target.fetch_all(sql(table))).unwrap();
        assert_eq!(format!("{a:?}"), format!("{b:?}"));
    }

    target.execute(note("new")).await.unwrap();
    assert_eq!(
        number(&target, "SELECT id FROM notes WHERE text = 'new'").await,
        301
    );
    let dangling = target.execute(sql("UPDATE labels SET shelf = 404")).await;
    assert!(matches!(dangling, Err(Error::Constraint { .. })));
    for schema in [
        NOTES,
        LABELS,
        Schema::new("later", &["CREATE TABLE later (n BIGINT)"]),
    ] {
        target.migrate(&schema).await.unwrap();
    }
    assert_eq!(
        number(&target, "SELECT COUNT(*) FROM amorphos_schemas").await,
        4
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_failed_copy_leaves_the_target_empty() {
    let (_dir, source) = on_sqlite().await;
    source
        .execute(sql("CREATE TABLE stray (n BIGINT)"))
        .await
        .unwrap();
    let server = Postgres::new();
    let target = Store::postgres(&server.url()).await.unwrap();
    let error = source.copy_to(&target).await.unwrap_err();
    assert!(error.to_string().contains("`stray`"), "{error}");

    source.execute(sql("DROP TABLE stray")).await.unwrap();
    assert_eq!(source.copy_to(&target).await.unwrap().len(), 2);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_copy_refuses_a_target_in_use() {
    let (_server, target) = on_postgres().await;
    target.execute(note("precious")).await.unwrap();
    let error = on_temporary().await.copy_to(&target).await.unwrap_err();
    assert!(error.to_string().contains("not empty"), "{error}");
    assert_eq!(texts(&target).await, ["precious"]);
}

#[tokio::test]
async fn a_copy_only_goes_to_postgres() {
    let error = on_temporary()
        .await
        .copy_to(&on_temporary().await)
        .await
        .unwrap_err();
    assert!(
        error.to_string().contains("from SQLite to PostgreSQL"),
        "{error}"
    );
}
