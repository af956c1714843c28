//! Clearing away messages whose responses are overdue.

use std::time::Duration;

use amorphos::store::sql;

use super::{Rig, settings};
use crate::support::bridge::{FRONT, Setup};
use crate::support::wait;

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_sweep_keeps_to_its_batch_when_the_planner_believes_in_one_row() {
    let settings = settings().response_timeout(Duration::from_millis(200));
    let rig = Rig::start(Setup::Postgres, settings).await;
    let store = rig.host(FRONT).store().await.unwrap();
    let mut tx = store.begin().await.unwrap();
    for statement in [
        "ALTER TABLE sabc_awaited SET (autovacuum_enabled = false)",
        "CREATE TABLE batches (size BIGINT)",
        "CREATE FUNCTION note_batch() RETURNS trigger LANGUAGE plpgsql AS \
        'BEGIN INSERT INTO batches SELECT COUNT(*) FROM gone; RETURN NULL; END'",
        "CREATE TRIGGER note_batch AFTER DELETE ON sabc_awaited REFERENCING OLD TABLE AS gone \
        FOR EACH STATEMENT EXECUTE FUNCTION note_batch()",
        "INSERT INTO sabc_awaited SELECT n::text, 'session/a', 'a', 'session/b', '1', 0 FROM generate_series(1, 300) n",
        // What a vacuum leaves when it finds one live row in a table that was once large.
        "UPDATE pg_class SET reltuples = 1, relpages = 1000 WHERE relname = 'sabc_awaited'",
    ] {
        tx.execute(sql(statement)).await.unwrap();
    }
    tx.commit().await.unwrap();
    let number = async |query| {
        store
            .fetch_one(sql(query))
            .await
            .unwrap()
            .get::<i64>(0)
            .unwrap()
    };
    wait::until("all are swept", async || {
        number("SELECT COUNT(*) FROM sabc_awaited").await == 0
    })
    .await;
    assert_eq!(number("SELECT MAX(size) FROM batches").await, 64);
}
