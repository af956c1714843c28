//! SQLite's use of the disk: it gives space back, and keeps enough to drain a backlog.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::process::Command;

use amorphos_store::{Error, Store, sql};
use tempfile::TempDir;

use super::{CREATE_NOTES, NOTES, as_if_killed, big_note, note, number, on_sqlite, texts};
use crate::support::wait::until;

const COUNT: &str = "SELECT COUNT(*) FROM notes";

/// A file system of the test's own, unmounted when dropped.
struct SmallDisk(TempDir);

impl SmallDisk {
    fn new(megabytes: u32) -> Self {
        let dir = TempDir::new().unwrap();
        let mut mount = Command::new("mount");
        mount.args(["-t", "tmpfs", "-o", &format!("size={megabytes}m"), "none"]);
        assert!(mount.arg(dir.path()).status().unwrap().success());
        Self(dir)
    }

    async fn store(&self) -> Store {
        let store = Store::sqlite(self.0.path()).await.unwrap();
        store.migrate(&NOTES).await.unwrap();
        store
    }

    /// Takes every byte that is left, as another program might.
    fn fill(&self) {
        let mut file = File::create(self.0.path().join("filler")).unwrap();
        let error = io::copy(&mut io::repeat(1).take(1 << 30), &mut file).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        _ = Command::new("umount").arg("-l").arg(self.0.path()).status();
    }
}

fn size(dir: &Path) -> u64 {
    let size = |file| fs::metadata(dir.join(file)).map_or(0, |file| file.len());
    size("amorphos.db") + size("amorphos.db-wal")
}

async fn grow(store: &Store, megabytes: usize) {
    for n in 0..megabytes {
        let big = big_note(&n.to_string(), 1 << 20);
        store.execute(big).await.unwrap();
    }
}

async fn assert_shrinks(dir: &Path, store: &Store) {
    store.execute(note("kept")).await.unwrap();
    assert!(size(dir) > 30 << 20);
    let drain = sql("DELETE FROM notes WHERE text <> 'kept'");
    store.execute(drain).await.unwrap();
    until("it has shrunk", async || size(dir) < 6 << 20).await;
    assert_eq!(texts(store).await, ["kept"]);
    let verdict = store.fetch_one(sql("PRAGMA integrity_check")).await;
    assert_eq!(verdict.unwrap().get::<String>(0).unwrap(), "ok");
}

#[tokio::test]
async fn space_is_given_back_after_a_backlog_drains() {
    let (dir, store) = on_sqlite().await;
    grow(&store, 30).await;
    assert_shrinks(dir.path(), &store).await;
}

async fn released() -> (TempDir, Store) {
    let dir = TempDir::new().unwrap();
    let released = concat!(env!("CARGO_MANIFEST_DIR"), "/formats/1/amorphos.db");
    fs::write(dir.path().join("amorphos.db"), fs::read(released).unwrap()).unwrap();
    let store = Store::sqlite(dir.path()).await.unwrap();
    (dir, store)
}

#[tokio::test]
async fn a_released_database_that_keeps_much_gives_the_rest_back() {
    let (dir, store) = released().await;
    // In its first commit, so that it is never small enough to be rewritten at once.
    let mut tx = store.begin().await.unwrap();
    let (kept, backlog) = (big_note("kept", 20 << 20), big_note("backlog", 20 << 20));
    for statement in [sql(CREATE_NOTES), backlog, kept] {
        tx.execute(statement).await.unwrap();
    }
    tx.commit().await.unwrap();
    let drain = sql("DELETE FROM notes WHERE text = 'backlog'");
    store.execute(drain).await.unwrap();
    until("it has shrunk", async || size(dir.path()) < 22 << 20).await;
    let left = number(&store, "SELECT SUM(length(data)) FROM notes").await;
    assert_eq!(left, 20 << 20);
}

#[tokio::test]
async fn a_released_database_gives_space_back_too() {
    let (dir, store) = released().await;
    let outbox = "SELECT COUNT(*) FROM amorphos_outbox";
    let waiting = number(&store, outbox).await;
    store.migrate(&NOTES).await.unwrap();
    store.execute(big_note("backlog", 30 << 20)).await.unwrap();
    assert_shrinks(dir.path(), &store).await;
    assert!(waiting > 0 && number(&store, outbox).await == waiting);
}

/// Adds notes for as long as the store has room. None may fail.
async fn add_until_refused(store: &Store) -> Error {
    for n in 0..100_000 {
        if let Err(refusal) = store.check_room(200_000) {
            return refusal;
        }
        let row = |m| vec![format!("{n} {m}").into(), vec![1_u8; 2000].into()];
        let mut tx = store.begin().await.unwrap();
        let rows = (0..100).map(row).collect();
        tx.insert("notes", &["text", "data"], rows).await.unwrap();
        tx.commit().await.unwrap();
    }
    panic!("the disk never filled");
}

/// Replaces each note's data with a small answer, in batches, and counts the failures.
async fn drain(store: &Store) -> usize {
    let answer = "INSERT INTO answers SELECT text, 'ok' FROM notes ORDER BY id LIMIT 50";
    let delete = "DELETE FROM notes WHERE id IN (SELECT id FROM notes ORDER BY id LIMIT 50)";
    let mut failures = 0;
    while number(store, COUNT).await > 0 && failures < 10 {
        let round = async {
            let mut tx = store.begin().await?;
            let create = "CREATE TABLE IF NOT EXISTS answers (id TEXT PRIMARY KEY, payload TEXT)";
            for statement in [create, answer, delete] {
                tx.execute(sql(statement)).await?;
            }
            tx.commit().await
        };
        failures += usize::from(round.await.is_err());
    }
    failures
}

#[tokio::test]
#[ignore = "needs root"]
async fn new_work_is_refused_while_there_is_still_room_to_drain() {
    for megabytes in [4, 16, 80] {
        let disk = SmallDisk::new(megabytes);
        let store = disk.store().await;
        store.check_ready().await.unwrap();
        let refusal = add_until_refused(&store).await;
        assert!(matches!(refusal, Error::Full { .. }), "{refusal}");
        // Whatever is refused for want of room makes the store unready, however small.
        assert!(matches!(store.check_ready().await, Err(Error::Full { .. })));
        let stored = number(&store, COUNT).await * 2000;
        assert!(stored > i64::from(megabytes << 20) / 3, "{stored} bytes");

        assert_eq!(drain(&store).await, 0, "{megabytes} MiB");
        until("it is ready", async || store.check_ready().await.is_ok()).await;
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_backlog_drains_on_a_disk_that_another_program_has_filled() {
    for restart in [false, true] {
        let disk = SmallDisk::new(32);
        let mut store = disk.store().await;
        add_until_refused(&store).await;
        if restart {
            store.close().await;
        }
        disk.fill();
        if restart {
            store = disk.store().await;
        }
        assert!(matches!(store.check_ready().await, Err(Error::Full { .. })));
        assert!(drain(&store).await <= 1);
        until("it is ready", async || store.check_ready().await.is_ok()).await;
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_commit_that_fails_after_its_sync_is_not_reported_as_undone() {
    let disk = SmallDisk::new(64);
    let store = disk.store().await;
    // The log has room for the commit. Its index must grow at frame 4,063, and has none.
    let log = disk.0.path().join("amorphos.db-wal");
    let mut log = File::options().append(true).open(log).unwrap();
    io::copy(&mut io::repeat(0).take(20 << 20), &mut log).unwrap();
    disk.fill();
    let mut tx = store.begin().await.unwrap();
    tx.execute(big_note("big", 4300 * 4096)).await.unwrap();
    let error = tx.commit().await.unwrap_err();

    let killed = as_if_killed(disk.0.path());
    let restarted = Store::sqlite(killed.path()).await.unwrap();
    assert_eq!(texts(&restarted).await, ["big"]);
    assert!(matches!(error, Error::Unreachable { .. }), "{error}");
    assert!(error.to_string().contains("disk is full"), "{error}");
}
