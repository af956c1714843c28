//! `amorphos-store`, through its public API.

mod both;
mod connecting;
mod copy;
mod environment;
mod files;
mod group_commit;
mod pool;
mod postgres;
mod restore;
mod restore_command;
mod space;
mod statements;

use amorphos_store::{Query, Schema, Store, sql};
use tempfile::TempDir;

use crate::support::postgres::Postgres;

const CREATE_NOTES: &str = "CREATE TABLE notes (
    id BIGSERIAL PRIMARY KEY,
    text TEXT NOT NULL UNIQUE,
    number BIGINT,
    data BYTEA
)";
const NOTES: Schema = Schema::new("notes", &[CREATE_NOTES]);

async fn on_sqlite() -> (TempDir, Store) {
    let dir = TempDir::new().unwrap();
    let store = Store::sqlite(dir.path()).await.unwrap();
    store.migrate(&NOTES).await.unwrap();
    (dir, store)
}

async fn on_temporary() -> Store {
    let store = Store::temporary().await.unwrap();
    store.migrate(&NOTES).await.unwrap();
    store
}

async fn on_postgres() -> (Postgres, Store) {
    let server = Postgres::new();
    let store = Store::postgres(&server.url()).await.unwrap();
    store.migrate(&NOTES).await.unwrap();
    (server, store)
}

fn note(text: &str) -> Query {
    sql("INSERT INTO notes (text) VALUES ($1)").bind(text)
}

fn big_note(text: &str, bytes: usize) -> Query {
    sql("INSERT INTO notes (text, data) VALUES ($1, $2)")
        .bind(text)
        .bind(vec![1_u8; bytes])
}

/// What a kill would leave of the store that is open in `dir`.
fn as_if_killed(dir: &std::path::Path) -> TempDir {
    let copy = TempDir::new().unwrap();
    for file in ["amorphos.db", "amorphos.db-wal", "amorphos.db-shm"] {
        std::fs::copy(dir.join(file), copy.path().join(file)).unwrap();
    }
    copy
}

async fn texts(store: &Store) -> Vec<String> {
    let rows = store
        .fetch_all(sql("SELECT text FROM notes ORDER BY id"))
        .await
        .unwrap();
    rows.iter().map(|row| row.get(0).unwrap()).collect()
}

async fn number(store: &Store, text: &'static str) -> i64 {
    store.fetch_one(sql(text)).await.unwrap().get(0).unwrap()
}
