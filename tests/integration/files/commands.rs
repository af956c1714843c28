//! `amorphos files` and its admin API, between real processes.

use std::fs;
use std::net::SocketAddr;
use std::sync::Arc;

use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;

use super::{MIB, bytes_in, content, files_in};
use crate::support::daemon::{Daemon, Output, Port, Site};
use crate::support::wait::until;

pub(super) async fn put(owner: &Daemon, bytes: &[u8]) -> String {
    let put = owner.feed(&["files", "put", "-", "--allow", "*"], bytes);
    put.await.ok().to_owned()
}

pub(super) async fn get(reader: &Daemon, file: &str) -> Output {
    reader.run(&["files", "get", file, "--output", "out"]).await
}

pub(super) async fn assert_gets(reader: &Daemon, file: &str, expected: &[u8]) {
    get(reader, file).await.ok();
    assert!(fs::read(reader.path("out")).unwrap() == expected);
}

pub(super) fn id_of(file: &str) -> String {
    let file: Value = serde_json::from_str(file).unwrap();
    file["id"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn the_commands_put_get_allow_list_and_remove() {
    let site = Site::new(["a.example", "b.example"]);
    let limited = site.start("a.example", "[files]\nfile-bytes = '1 MiB'");
    let (a, b) = tokio::join!(limited, site.start("b.example", ""));
    a.write("a cat & a dog.png", "purr");
    let words = [
        "files",
        "put",
        "a cat & a dog.png",
        "--type",
        "image/png",
        "--keep",
        "30d",
    ];
    let file = a.run(&words).await.ok().to_owned();
    let id = id_of(&file);
    get(&b, &file).await.fails(&["unknown-file"]);
    assert!(!b.path("out").exists());
    a.run(&["files", "allow", &id, "b.example", "*.example.org"])
        .await
        .ok();
    let printed = b.feed(&["files", "get", "-", "--output", "-"], &file).await;
    assert_eq!(printed.ok(), "purr");

    let listed = a.run(&["files", "list", "--json"]).await.lines();
    let reference = &listed[0]["reference"];
    assert_eq!(
        [&reference["name"], &reference["type"]],
        ["a cat & a dog.png", "image/png"]
    );
    assert_eq!(listed[0]["allow"], json!(["b.example", "*.example.org"]));
    assert!(listed[0]["expires"].as_str() > listed[0]["stored"].as_str());
    assert!(a.run(&["files", "list"]).await.ok().contains(&id));
    let metrics = a.http("GET", "/metrics", "").await.1;
    assert!(metrics.contains("amorphos_file_bytes_sent_total 4\n"));

    b.write("out", "as it was");
    let wrong = file.replace("\"bytes\":4", "\"bytes\":3");
    get(&b, &wrong).await.fails(&["does not fit its reference"]);
    assert_eq!(b.read("out"), "as it was");
    get(&b, "cat.png").await.fails(&["must be the JSON"]);
    a.write("large", vec![0; 20 * MIB]);
    a.run(&["files", "put", "large"])
        .await
        .fails(&["file-bytes"]);
    let piped = a.feed(&["files", "put", "-"], vec![0; 20 * MIB]).await;
    piped.fails(&["file-bytes"]);
    a.run(&["files", "put", "none"])
        .await
        .fails(&["cannot read none"]);
    a.run(&["files", "remove", &id]).await.ok();
    a.run(&["files", "remove", &id])
        .await
        .fails(&["has no file"]);
    assert_eq!(a.get("/v1/files").await, json!({"files": [], "next": null}));
    let is_hidden = |path: &std::path::PathBuf| path.to_string_lossy().contains(".amorphos-file-");
    assert!(!files_in(&b.path("")).iter().any(is_hidden));
}

#[test]
fn a_wrong_url_is_refused_and_its_secret_is_not_shown() {
    for (url, words) in [
        ("bucket/prefix", "s3://bucket/prefix"),
        ("s3://key:hunter2@bucket", "AWS_SECRET_ACCESS_KEY"),
    ] {
        let text = "name = 'a.example'\nlisten = '127.0.0.1:1'\nbehind-proxy = true";
        let text = format!("{text}\n[files]\nurl = '{url}'");
        let error = amorphos_cli::check_configuration(&text, Default::default()).unwrap_err();
        assert!(
            error.contains(words) && !error.contains("hunter2"),
            "{error}"
        );
    }
}

/// Passes 3 MiB from `back` on each connection, and then nothing until it is told to cut them.
async fn meter(front: SocketAddr, back: SocketAddr) -> Arc<Notify> {
    let (front, cut) = (
        TcpListener::bind(front).await.unwrap(),
        Arc::new(Notify::new()),
    );
    let told = cut.clone();
    tokio::spawn(async move {
        while let Ok((mut near, _)) = front.accept().await {
            let told = told.clone();
            tokio::spawn(async move {
                let mut far = TcpStream::connect(back).await.ok()?;
                let ((mut asked, mut replies), (from_far, mut to_far)) =
                    (near.split(), far.split());
                let mut metered = from_far.take(3 * MIB as u64);
                let down = async {
                    if copy(&mut metered, &mut replies).await.ok() == Some(3 * MIB as u64) {
                        std::future::pending::<()>().await;
                    }
                };
                tokio::select! {
                    () = told.notified() => {}
                    () = down => {}
                    _ = copy(&mut asked, &mut to_far) => {}
                }
                Some(())
            });
        }
    });
    cut
}

#[tokio::test]
async fn a_transfer_goes_on_after_each_host_is_killed() {
    let (site, back) = (Site::new(["a.example", "b.example"]), Port::reserve());
    let cut = meter(site.address("a.example"), back.address()).await;
    let mut a = site.daemon("a.example", "");
    a.set("AMORPHOS_LISTEN", back.address());
    let patient = site.start("b.example", "[limits]\nwrite-timeout = '5m'");
    let ((), mut b) = tokio::join!(a.start(), patient);
    let (bytes, cache) = (content(6 * MIB + 1), b.path("data/file-cache"));
    let file = put(&a, &bytes).await;
    let has = async |least| until("it has come", async || bytes_in(&cache) > least).await;

    let first = b.command(&["files", "get", &file, "--output", "out"]);
    let (first, ()) = tokio::join!(Output::of(first, b""), async {
        has(2 * MIB).await;
        b.kill().await;
    });
    first.fails(&["no reply from the daemon"]);
    assert!(!b.path("out").exists());
    b.start().await;
    let before = bytes_in(&cache);
    tokio::join!(assert_gets(&b, &file, &bytes), async {
        has(before + 2 * MIB).await;
        a.kill().await;
        cut.notify_waiters();
        a.start().await;
    });
    let fetched = b.get("/v1/stats").await["files"]["fetched-bytes"].take();
    assert_eq!(fetched, bytes.len() - before);
}

#[tokio::test]
async fn what_a_killed_host_was_putting_is_deleted_at_its_next_start() {
    let mut a = Site::new(["a.example"]).start("a.example", "").await;
    let (whole, folder) = (put(&a, b"whole").await, a.path("data/files"));
    let mut putting = a.command(&["files", "put", "-"]).spawn().unwrap();
    let mut input = putting.stdin.take().unwrap();
    input.write_all(&content(3 * MIB)).await.unwrap();
    until("some is written", async || bytes_in(&folder) > MIB).await;
    a.kill().await;
    a.start().await;
    until("one file is left", async || files_in(&folder).len() == 1).await;
    assert_gets(&a, &whole, b"whole").await;
}

#[tokio::test]
async fn a_restore_deletes_no_bytes_and_a_file_whose_bytes_are_missing_says_so() {
    let site = Site::new(["a.example", "b.example"]);
    let (mut a, b) = tokio::join!(site.start("a.example", ""), site.start("b.example", ""));
    let lost = put(&a, &content(MIB)).await;
    a.run(&["backup", "early.db"]).await.ok();
    let late = put(&a, b"late").await;
    a.run(&["backup", "late.db"]).await.ok();
    a.run(&["files", "remove", &id_of(&lost)]).await.ok();
    a.stop().await;
    a.run(&["restore", "early.db"]).await.ok();
    // It is gone once the sweep has run.
    a.write("data/files/unfinished/00", "");
    a.start().await;
    until("the sweep has run", async || {
        !a.path("data/files/unfinished/00").exists()
    })
    .await;
    get(&b, &lost).await.fails(&["missing-bytes"]);
    get(&a, &late).await.fails(&["unknown-file"]);
    a.stop().await;
    a.run(&["restore", "late.db"]).await.ok();
    a.start().await;
    assert_gets(&a, &late, b"late").await;
}
