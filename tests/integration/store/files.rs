//! The SQLite folder: who may open it, what is refused, and backups.

use std::cell::Cell;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use amorphos_store::{Error, Schema, Store, sql};
use tempfile::TempDir;

use super::{note, number, on_sqlite, on_temporary, texts};

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

async fn healthy_database() -> Vec<u8> {
    let (dir, store) = on_sqlite().await;
    store.execute(note("a")).await.unwrap();
    store.close().await;
    fs::read(dir.path().join("amorphos.db")).unwrap()
}

fn folder_with(database: &[u8]) -> TempDir {
    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join("amorphos.db"), database).unwrap();
    dir
}

#[tokio::test]
async fn a_new_store_is_private_and_synced() {
    let parent = TempDir::new().unwrap();
    let dir = parent.path().join("odd ?#% name/data");
    assert!(!Store::sqlite_exists(&dir));
    let store = Store::sqlite(&dir).await.unwrap();
    assert!(Store::sqlite_exists(&dir) && !store.is_shared());
    store.migrate(&super::NOTES).await.unwrap();
    assert_eq!(mode(&dir), 0o700);
    for file in fs::read_dir(&dir).unwrap() {
        assert_eq!(mode(&file.unwrap().path()), 0o600);
    }
    let settings = sql("SELECT * FROM pragma_synchronous, pragma_journal_mode");
    let row = store
        .begin()
        .await
        .unwrap()
        .fetch_one(settings)
        .await
        .unwrap();
    assert_eq!(
        (row.get(0).unwrap(), row.get(1).unwrap()),
        (2, "wal".to_owned())
    );
}

#[tokio::test]
async fn a_folder_has_one_user_until_it_is_closed() {
    let (dir, store) = on_sqlite().await;
    let error = Store::sqlite(dir.path()).await.unwrap_err();
    assert!(matches!(error, Error::InUse { .. }), "{error}");
    assert!(error.to_string().contains(dir.path().to_str().unwrap()));

    store.execute(note("kept")).await.unwrap();
    store.clone().close().await;
    assert_eq!(
        texts(&Store::sqlite(dir.path()).await.unwrap()).await,
        ["kept"]
    );
}

#[tokio::test]
async fn a_temporary_store_deletes_its_folder() {
    let store = on_temporary().await;
    let row = store
        .fetch_one(sql("SELECT file FROM pragma_database_list"))
        .await
        .unwrap();
    let file: String = row.get(0).unwrap();
    assert!(Path::new(&file).exists());
    drop(store);
    assert!(!Path::new(&file).parent().unwrap().exists());
}

#[tokio::test]
async fn a_damaged_or_foreign_file_is_refused_and_left_as_it_is() {
    let healthy = healthy_database().await;
    let overwritten = |range: std::ops::Range<usize>, byte| {
        let mut bytes = healthy.clone();
        bytes[range].fill(byte);
        bytes
    };
    for (case, bytes) in [
        ("text", b"not a database".to_vec()),
        ("another program's", overwritten(68..72, 0)),
        ("ruined catalogue", overwritten(100..4096, 0xAA)),
        ("cut short", healthy[..healthy.len() / 2].to_vec()),
    ] {
        let dir = folder_with(&bytes);
        let file = dir.path().join("amorphos.db");
        let error = Store::sqlite(dir.path()).await.unwrap_err();
        assert!(matches!(error, Error::Damaged { .. }), "{case}: {error}");
        assert!(error.to_string().contains(file.to_str().unwrap()));
        assert!(
            fs::read(&file).unwrap() == bytes,
            "{case}: the file changed"
        );
    }
}

#[tokio::test]
async fn a_log_without_its_database_is_not_thrown_away() {
    let dir = TempDir::new().unwrap();
    let log = dir.path().join("amorphos.db-wal");
    fs::write(&log, "commits").unwrap();
    assert!(matches!(
        Store::sqlite(dir.path()).await,
        Err(Error::Damaged { .. })
    ));
    assert_eq!(fs::read(log).unwrap(), b"commits");
}

#[tokio::test]
async fn damage_inside_a_table_is_reported_when_it_is_met() {
    let mut bytes = healthy_database().await;
    bytes[4096..].fill(0xAA);
    let dir = folder_with(&bytes);
    let store = Store::sqlite(dir.path()).await.unwrap();
    let read = store.fetch_all(sql("SELECT * FROM notes")).await;
    assert!(matches!(read, Err(Error::Damaged { .. })));
    assert!(matches!(
        store.execute(note("b")).await,
        Err(Error::Damaged { .. })
    ));

    let backups = TempDir::new().unwrap();
    assert!(
        store
            .backup(&backups.path().join("backup.db"))
            .await
            .is_err()
    );
    assert_eq!(fs::read_dir(&backups).unwrap().count(), 0);
}

#[tokio::test]
async fn a_newer_database_is_left_as_it_is() {
    let bytes = healthy_database().await;
    let dir = folder_with(&bytes);
    let store = Store::sqlite(dir.path()).await.unwrap();
    let older = store.migrate(&Schema::new("notes", &[])).await;
    assert!(matches!(
        older,
        Err(Error::Newer {
            schema: "notes",
            ..
        })
    ));
    store.close().await;
    assert!(fs::read(dir.path().join("amorphos.db")).unwrap() == bytes);
}

#[tokio::test]
async fn a_backup_made_during_writes_is_consistent() {
    let (_dir, store) = on_sqlite().await;
    store
        .execute(sql("INSERT INTO notes (text) VALUES ('a'), ('b')"))
        .await
        .unwrap();
    let restored = TempDir::new().unwrap();
    let file = restored.path().join("amorphos.db");
    let done = Cell::new(false);
    let writes = async {
        for n in (0..).take_while(|_| !done.get()) {
            let mut tx = store.begin().await.unwrap();
            tx.execute(note(&format!("a{n}"))).await.unwrap();
            tx.execute(note(&format!("b{n}"))).await.unwrap();
            tx.commit().await.unwrap();
        }
    };
    tokio::join!(writes, async {
        store.backup(&file).await.unwrap();
        done.set(true);
    });
    assert_eq!(fs::read_dir(&restored).unwrap().count(), 1);
    assert_eq!(mode(&file), 0o600);

    let copy = Store::sqlite(restored.path()).await.unwrap();
    let count = number(&copy, "SELECT COUNT(*) FROM notes").await;
    assert!(count >= 2 && count % 2 == 0, "{count} rows");
    assert!(texts(&store).await.starts_with(&texts(&copy).await));
}

#[tokio::test]
async fn a_backup_replaces_nothing() {
    let (dir, store) = on_sqlite().await;
    let file = dir.path().join("precious");
    fs::write(&file, "precious").unwrap();
    assert!(
        store
            .backup(&file)
            .await
            .unwrap_err()
            .to_string()
            .contains("already exists")
    );
    assert_eq!(fs::read(file).unwrap(), b"precious");
}
