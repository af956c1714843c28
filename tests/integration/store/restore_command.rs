//! `amorphos restore` takes only a backup that the host can then start on.

use std::fs;

use amorphos_store::{Store, sql};

use crate::support::daemon::{Daemon, Site};

/// A stopped host, with a `backup.db`.
async fn backed_up(site: &Site, name: &str) -> Daemon {
    let mut host = site.start(name, "[example]").await;
    host.stop().await;
    host.run(&["backup", "backup.db"]).await.ok();
    host
}

/// The names in the data folder, and the database.
fn data(host: &Daemon) -> (Vec<std::path::PathBuf>, Vec<u8>) {
    let entries = fs::read_dir(host.path("data")).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    names.sort();
    (names, fs::read(host.path("data/amorphos.db")).unwrap())
}

#[tokio::test]
async fn another_hosts_backup_is_restored_only_for_a_renaming() {
    let site = Site::new(["a.example", "b.example"]);
    let a = backed_up(&site, "a.example").await;
    let mut b = backed_up(&site, "b.example").await;
    fs::copy(a.path("backup.db"), b.path("a.db")).unwrap();

    let before = data(&b);
    let refusal = ["a.example", "nothing was restored", "renamed-from"];
    b.run(&["restore", "a.db"]).await.fails(&refusal);
    b.set("AMORPHOS_RENAMED_FROM", "c.example");
    let backup = fs::read(b.path("a.db")).unwrap();
    b.feed(&["restore", "-"], backup).await.fails(&refusal);
    assert!(data(&b) == before);

    b.set("AMORPHOS_RENAMED_FROM", "a.example");
    b.run(&["restore", "a.db"]).await.ok();
    b.start().await;
}

#[tokio::test]
async fn a_backup_of_a_newer_format_is_refused() {
    let host = backed_up(&Site::new(["a.example"]), "a.example").await;
    let later = host.path("later");
    Store::restore_sqlite(&later, host.path("backup.db"))
        .await
        .unwrap();
    let store = Store::sqlite(&later).await.unwrap();
    let migrate = sql("INSERT INTO amorphos_schemas (name, version, statements)
        VALUES ('amorphos-host', 99, '')");
    store.execute(migrate).await.unwrap();
    store.close().await;

    let before = data(&host);
    let output = host.run(&["restore", "later/amorphos.db"]).await;
    output.fails(&["newer", "nothing was restored"]);
    assert!(data(&host) == before);
}

#[tokio::test]
async fn a_backup_of_format_1_names_no_host_and_is_restored() {
    let host = Site::new(["b.example"]).daemon("b.example", "");
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/formats/1/amorphos.db");
    host.run(&["restore", sample]).await.ok();
    assert!(Store::sqlite_exists(&host.path("data")));
}
