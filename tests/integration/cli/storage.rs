//! The data folder: backups, moving it, and what can be wrong with it.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use amorphos::store::{Store, sql};

use super::{EXAMPLE, POST, pair, posts, texts, until_delivered, with};
use crate::support::daemon::{Daemon, Output, PROGRAM, Port, Site};
use crate::support::postgres::Postgres;
use crate::support::wait;

async fn holding_a_text(site: &Site) -> Daemon {
    let b = site.start("b.example", EXAMPLE).await;
    b.run(&with(&POST, &[r#"{"text": "kept"}"#])).await.ok();
    until_delivered(&b).await;
    b
}

/// Every file in the data folder, with its content. SQLite makes an empty log, and an index of it,
/// merely to look at a database.
fn files(host: &Daemon) -> std::collections::BTreeMap<std::path::PathBuf, Vec<u8>> {
    let paths = host
        .path("data")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| !path.ends_with("amorphos.db-shm"));
    paths
        .map(|path| (path.clone(), fs::read(path).unwrap()))
        .filter(|(_, content)| !content.is_empty())
        .collect()
}

#[tokio::test]
async fn a_second_process_on_the_folder_is_refused_and_changes_nothing() {
    let b = holding_a_text(&Site::new(["b.example"])).await;
    b.signal("STOP");
    let before = files(&b);
    b.run(&["serve"])
        .await
        .fails(&["data is in use by another process"]);
    assert!(files(&b) == before);
    b.signal("CONT");
    assert_eq!(texts(&b).await, ["kept"]);
}

#[tokio::test]
async fn a_newer_or_damaged_database_is_refused_and_left_as_it_is() {
    let mut b = holding_a_text(&Site::new(["b.example"])).await;
    b.stop().await;
    let store = Store::sqlite(&b.path("data")).await.unwrap();
    let later = "INSERT INTO amorphos_schemas (name, version, statements) VALUES ('amorphos-host', 999, '')";
    store.execute(sql(later)).await.unwrap();
    store.close().await;
    let before = files(&b);
    b.run(&["serve"])
        .await
        .fails(&["amorphos.db", "newer version", "upgrade"]);
    assert!(files(&b) == before);

    let whole = fs::read(b.path("data/amorphos.db")).unwrap();
    for damaged in [
        b"not a database".repeat(500),
        [&whole[..100], &vec![0xff; whole.len() - 100]].concat(),
    ] {
        b.write("data/amorphos.db", damaged);
        let before = files(&b);
        b.run(&["serve"])
            .await
            .fails(&["amorphos.db", "damaged", "restore it from a backup"]);
        assert!(files(&b) == before);
    }
}

#[tokio::test]
async fn send_on_a_full_disk_reports_only_what_is_on_it() {
    let (mut a, mut b) = pair(EXAMPLE).await;
    tokio::join!(a.stop(), b.stop());
    // With the signal ignored, a write past the limit fails as one on a full disk does.
    a.start_as(a.program(
        "sh",
        &[
            "-c",
            r#"trap '' XFSZ; ulimit -f 6000; exec "$0" serve"#,
            PROGRAM,
        ],
    ))
    .await;
    let all: Vec<_> = (0..100)
        .map(|n| format!("{n} {}", "x".repeat(100_000)))
        .collect();
    let output = a
        .feed(&with(&POST, &["-", "--order-key", "k"]), posts(&all))
        .await;
    output.fails(&["amorphos.db", "No later line was stored."]);
    let stored = output.stdout.lines().count();
    assert!(0 < stored && stored < all.len(), "{stored}");

    a.kill().await;
    b.start().await;
    a.start().await;
    until_delivered(&a).await;
    assert!(texts(&b).await == all[..stored]);
}

#[tokio::test]
async fn a_backup_restores_whether_the_host_was_serving_or_stopped() {
    let site = Site::new(["b.example"]);
    let mut b = holding_a_text(&site).await;
    b.run(&["backup", "serving.db"]).await.ok();
    b.run(&["backup", "serving.db"])
        .await
        .fails(&["already exists"]);
    b.run(&["backup", "nowhere/x.db"])
        .await
        .fails(&["nowhere/x.db"]);
    let pipe = async |b: &Daemon, file| {
        let script = format!(r#"umask 077; "$0" backup - > {file}"#);
        Output::of(b.program("sh", &["-c", &script, PROGRAM]), b"")
            .await
            .ok();
        assert!(!b.path("-").exists());
    };
    pipe(&b, "serving-piped.db").await;
    b.kill().await;
    b.run(&["backup", "stopped.db"]).await.ok();
    pipe(&b, "stopped-piped.db").await;
    for backup in [
        "serving.db",
        "stopped.db",
        "serving-piped.db",
        "stopped-piped.db",
    ] {
        assert_eq!(
            b.path(backup).metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
        let mut restored = site.daemon("b.example", EXAMPLE);
        restored
            .run(&["backup", "x.db"])
            .await
            .fails(&["found no database"]);
        fs::create_dir(restored.path("data")).unwrap();
        fs::copy(b.path(backup), restored.path("data/amorphos.db")).unwrap();
        restored.start().await;
        assert_eq!(texts(&restored).await, ["kept"]);
        restored.stop().await;
    }
}

#[tokio::test]
async fn restore_replaces_a_killed_hosts_database_and_can_be_undone() {
    let mut b = holding_a_text(&Site::new(["b.example"])).await;
    b.run(&["backup", "backup.db"]).await.ok();
    b.run(&with(&POST, &[r#"{"text": "later"}"#])).await.ok();
    until_delivered(&b).await;
    b.run(&["restore", "backup.db"])
        .await
        .fails(&["stop the host"]);
    b.kill().await;

    let (backup, before) = (fs::read(b.path("backup.db")).unwrap(), files(&b));
    b.run(&["restore", "gone.db"]).await.fails(&["gone.db"]);
    for unsound in [&backup[..backup.len() / 2], b"not a database", b""] {
        b.feed(&["restore", "-"], unsound).await.fails(&[]);
    }
    assert!(files(&b) == before);

    let restored = b.feed(&["restore", "-"], backup).await;
    let kept = restored
        .ok()
        .split("is in ")
        .nth(1)
        .unwrap()
        .split(';')
        .next();
    b.start().await;
    assert_eq!(texts(&b).await, ["kept"]);
    b.stop().await;
    b.run(&["restore", &format!("{}/amorphos.db", kept.unwrap())])
        .await
        .ok();
    b.start().await;
    assert_eq!(texts(&b).await, ["kept", "later"]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_host_opens_no_more_connections_than_it_is_given() {
    let postgres = Postgres::new();
    let store = format!(
        "{EXAMPLE}\n[store]\nurl = '{}'\nmax-connections = 3",
        postgres.url()
    );
    let b = Site::new(["b.example"]).start("b.example", &store).await;
    let listings = (0..40).map(|_| b.get("/v1/outbox"));
    futures_util::future::join_all(listings).await;
    let watcher = Store::postgres_with_connections(&postgres.url(), 1)
        .await
        .unwrap();
    let others = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() \
                  AND backend_type = 'client backend' AND pid <> pg_backend_pid()";
    let open: i64 = watcher
        .fetch_one(sql(others))
        .await
        .unwrap()
        .get(0)
        .unwrap();
    assert!((1..=3).contains(&open), "{open}");
    b.run(&["restore", "x.db"]).await.fails(&["pg_restore"]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_host_moves_whole_to_postgres_and_rides_out_its_restart() {
    let mut postgres = Postgres::new();
    let mut b = holding_a_text(&Site::new(["b.example", "down.example"])).await;
    let waiting = b
        .run(&["send", "down.example", "status", "monitor", "ping"])
        .await;
    let info = b.get("/v1/host").await["info"].take();
    b.run(&["move-to-postgres", &postgres.url()])
        .await
        .fails(&["in use"]);
    b.stop().await;
    b.set("AMORPHOS_STORE_URL", postgres.url());
    assert!(
        b.run(&["move-to-postgres"])
            .await
            .ok()
            .contains("example_texts")
    );
    fs::remove_dir_all(b.path("data")).unwrap();
    b.start().await;
    assert_eq!(
        b.get("/v1/host").await["info"],
        info,
        "the keys are the same"
    );
    assert_eq!(texts(&b).await, ["kept"]);
    assert_eq!(
        b.run(&["outbox", "list", "--json"]).await.lines()[0]["id"],
        waiting.ok()
    );
    b.run(&["backup", "x.db"]).await.fails(&["pg_dump"]);

    postgres.stop();
    assert_eq!(b.http("GET", "/readyz", "").await.0, 503);
    b.run(&POST).await.fails(&["unavailable"]);
    b.run(&["peers"]).await.ok();
    postgres.start();
    wait::until("it is ready again", async || {
        b.http("GET", "/readyz", "").await.0 == 200
    })
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn a_replica_reaches_nats_with_the_configured_tls_and_credentials() {
    let (postgres, site, port) = (Postgres::new(), Site::new(["b.example"]), Port::reserve());
    let address = port.address();
    let (server, issued) = (
        site.blank(),
        site.authority()
            .issue(&"127.0.0.1".parse().unwrap())
            .unwrap(),
    );
    server.write("cert.pem", issued.certificate);
    server.write("key.pem", issued.key);
    server.write("nats.conf", format!("listen: \"{address}\"\nauthorization {{ user: ada, password: hunter2 }}\ntls {{ cert_file: cert.pem, key_file: key.pem }}"));
    let script = r#"PATH="$PATH:/usr/sbin" exec nats-server -c nats.conf -l log"#;
    let _nats = server.program("sh", &["-c", script]).spawn().unwrap();
    wait::until("NATS is ready", async || {
        server.log().contains("Server is ready")
    })
    .await;

    let cluster = |password: &str, more: &str| {
        let url = postgres.url();
        site.daemon(
            "b.example",
            &format!(
                "[store]\nurl = '{url}'\n[cluster]\nnats = 'tls://ada:{password}@{address}'\n{more}"
            ),
        )
    };
    for (password, more, named) in [
        ("hunter2", "", "NATS"),
        ("hunter3", "ca = 'ca.pem'", "NATS"),
        (
            "hunter2",
            "ca = 'ca.pem'\ncredentials = 'gone.creds'",
            "gone.creds",
        ),
        ("hunter2", "cert = 'gone.pem'\nkey = 'key.pem'", "gone.pem"),
    ] {
        let output = cluster(password, more).run(&["serve"]).await;
        output.fails(&[named]);
        assert!(!output.stderr.contains(password), "{output:?}");
    }
    let mut replica = cluster("hunter2", "ca = 'ca.pem'");
    replica.start().await;
    assert!(replica.get("/v1/host").await["replica"].is_string());
    replica.stop().await;
}
