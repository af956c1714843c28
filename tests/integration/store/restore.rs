//! A database file that takes another's place never meets the other's log.

use std::fs;
use std::path::{Path, PathBuf};

use amorphos_store::{Error, Store};
use tempfile::TempDir;

use super::{as_if_killed, big_note, note, on_sqlite, texts};

fn database(dir: &TempDir) -> PathBuf {
    dir.path().join("amorphos.db")
}

fn contents(dir: &Path) -> [Vec<u8>; 2] {
    ["amorphos.db", "amorphos.db-wal"].map(|file| fs::read(dir.join(file)).unwrap())
}

async fn texts_in(dir: &Path) -> Vec<String> {
    let store = Store::sqlite(dir).await.unwrap();
    let texts = texts(&store).await;
    store.close().await;
    texts
}

/// The folder of a host that was killed `later` notes after a backup, and that backup in each form.
async fn killed_after_a_backup(later: usize) -> (TempDir, TempDir) {
    let ((dir, store), backups) = (on_sqlite().await, TempDir::new().unwrap());
    store.execute(note("backed up")).await.unwrap();
    store.backup(backups.path().join("snapshot")).await.unwrap();
    store.close().await;
    let mut copy = fs::read(database(&dir)).unwrap();
    fs::write(backups.path().join("copy"), &copy).unwrap();
    // The first release left a closed file in WAL mode, and so does `.backup` in SQLite's shell.
    copy[18..20].fill(2);
    fs::write(backups.path().join("copy in WAL mode"), copy).unwrap();

    let store = Store::sqlite(dir.path()).await.unwrap();
    for n in 0..later {
        let later = big_note(&n.to_string(), 200_000);
        store.execute(later).await.unwrap();
    }
    (as_if_killed(dir.path()), backups)
}

#[tokio::test]
async fn a_backup_copied_beside_an_old_log_is_refused_untouched_and_can_be_restored() {
    for (form, later) in [
        ("snapshot", 1),
        ("snapshot", 30),
        ("copy", 1),
        ("copy", 30),
        ("copy in WAL mode", 30),
    ] {
        let (dir, backups) = killed_after_a_backup(later).await;
        let backup = backups.path().join(form);
        fs::copy(&backup, database(&dir)).unwrap();
        let before = contents(dir.path());
        let error = Store::sqlite(dir.path()).await.expect_err(form).to_string();
        assert!(error.contains("amorphos.db-wal"), "{form}: {error}");
        assert!(error.contains("amorphos restore"), "{form}: {error}");
        assert!(contents(dir.path()) == before, "{form}: the files changed");

        Store::restore_sqlite(dir.path(), &backup).await.unwrap();
        assert_eq!(texts_in(dir.path()).await, ["backed up"], "{form}");
    }
}

#[tokio::test]
async fn a_killed_hosts_own_log_is_replayed() {
    let (dir, _backups) = killed_after_a_backup(30).await;
    // As when the folder is copied to another machine, the log first.
    fs::write(database(&dir), fs::read(database(&dir)).unwrap()).unwrap();
    assert_eq!(texts_in(dir.path()).await.len(), 31);
}

#[tokio::test]
async fn a_restore_keeps_what_it_replaces_and_can_be_undone() {
    let (dir, backups) = killed_after_a_backup(3).await;
    let backup = backups.path().join("snapshot");
    let original = fs::read(&backup).unwrap();
    let kept = Store::restore_sqlite(dir.path(), &backup).await.unwrap();
    assert_eq!(texts_in(dir.path()).await, ["backed up"]);
    assert!(fs::read(&backup).unwrap() == original);

    let kept = kept.unwrap().join("amorphos.db");
    Store::restore_sqlite(dir.path(), kept).await.unwrap();
    assert_eq!(texts_in(dir.path()).await, ["backed up", "0", "1", "2"]);

    let fresh = backups.path().join("new/data");
    assert_eq!(Store::restore_sqlite(&fresh, backup).await.unwrap(), None);
    assert_eq!(texts_in(&fresh).await, ["backed up"]);
}

#[tokio::test]
async fn a_bad_backup_or_a_running_host_stops_a_restore_before_it_changes_anything() {
    let (dir, backups) = killed_after_a_backup(1).await;
    let (good, bad) = (backups.path().join("snapshot"), backups.path().join("bad"));
    let (whole, before) = (fs::read(&good).unwrap(), contents(dir.path()));
    let mut ruined = whole.clone();
    ruined[whole.len() - 4096..].fill(0xAA);
    for bytes in [&[][..], b"text", &whole[..whole.len() - 4096], &ruined] {
        fs::write(&bad, bytes).unwrap();
        let error = Store::restore_sqlite(dir.path(), &bad).await.unwrap_err();
        assert!(error.to_string().contains(bad.to_str().unwrap()), "{error}");
        assert!(contents(dir.path()) == before, "{error}");
    }
    let _running = Store::sqlite(dir.path()).await.unwrap();
    let error = Store::restore_sqlite(dir.path(), &good).await.unwrap_err();
    assert!(matches!(error, Error::InUse { .. }), "{error}");
}

#[tokio::test]
#[ignore = "needs root"]
async fn root_leaves_only_files_of_the_folders_owner() {
    use std::os::unix::fs::{MetadataExt, chown};

    let (_killed, backups) = killed_after_a_backup(0).await;
    let dir = TempDir::new().unwrap();
    chown(&dir, Some(4321), Some(4321)).unwrap();
    Store::sqlite(dir.path()).await.unwrap().close().await;
    let backup = backups.path().join("snapshot");
    Store::restore_sqlite(dir.path(), backup).await.unwrap();
    let _open = Store::sqlite(dir.path()).await.unwrap();
    for file in fs::read_dir(&dir).unwrap().map(Result::unwrap) {
        assert_eq!(file.metadata().unwrap().uid(), 4321, "{file:?}");
    }
}
