//! What an erasure leaves in the files of a running host's SQLite database.

use std::path::Path;

use amorphos::store::sql;
use amorphos::testing::Network;
use amorphos::{Config, Feed, Host};
use serde_json::json;
use tempfile::TempDir;

use super::blog::{post, publish, publisher};
use super::daemon::{B, FEED};
use crate::support::daemon::Site;
use crate::support::federation::name;
use crate::support::wait::until;

/// Whether any file in `folder` has `text`.
fn holds(folder: &Path, text: &str) -> bool {
    std::fs::read_dir(folder).unwrap().any(|entry| {
        let bytes = std::fs::read(entry.unwrap().path()).unwrap_or_default();
        String::from_utf8_lossy(&bytes).contains(text)
    })
}

async fn start(network: &Network, folder: &TempDir, feed: Feed) -> Host {
    let builder = network.builder(Config::new(name(B)).data_dir(folder.path()));
    builder.protocol(publisher(feed)).start().await.unwrap()
}

#[tokio::test]
async fn erased_bytes_are_in_no_file_whatever_their_size_and_wherever_they_were() {
    let (network, folder) = (Network::new(), TempDir::new().unwrap());
    let b = start(&network, &folder, Feed::new("posts")).await;
    let secret = |number: u64| format!("secret-{number}-");
    let sizes = [1, 1, 200, 20_000, 1, 20_000];
    for (number, size) in (1..).zip(sizes) {
        let text = secret(number).repeat(size);
        b.publish("posts", "", &post(text)).await.unwrap();
    }
    publish(&b, "other", "kept", 1..=100).await;
    // The first erasure finds its bytes in the log, and moves those of the others into the file.
    for number in 1..=6 {
        assert!(holds(folder.path(), &secret(number)));
        match number {
            5 => _ = b.feeds().erase("posts", "", number).await.unwrap(),
            _ => _ = b.feeds().erase_and_tell("posts", "", number).await.unwrap(),
        }
        assert!(!holds(folder.path(), &secret(number)), "{number}");
    }
    assert!(holds(folder.path(), "kept100"));
}

#[tokio::test]
async fn erasing_an_event_that_retention_has_removed_clears_its_free_pages() {
    let (network, folder) = (Network::new(), TempDir::new().unwrap());
    let b = start(&network, &folder, Feed::new("posts").keep_last(2)).await;
    b.publish("posts", "", &post("swordfish".repeat(20_000)))
        .await
        .unwrap();
    publish(&b, "", "p", 2..=3).await;
    assert!(holds(folder.path(), "swordfish"));
    b.feeds().erase_and_tell("posts", "", 1).await.unwrap();
    assert!(!holds(folder.path(), "swordfish"));
}

#[tokio::test]
async fn a_stray_copy_in_a_page_goes_soon_after_an_erasure() {
    let (network, folder) = (Network::new(), TempDir::new().unwrap());
    let b = start(&network, &folder, Feed::new("posts")).await;
    let mut transaction = b.store().await.unwrap().begin().await.unwrap();
    // This leaves deleted bytes within a page that is in use, as earlier releases did.
    for statement in [
        "CREATE TABLE notes (text TEXT)",
        "INSERT INTO notes VALUES ('kept'), ('a note with a sword' || 'fish'), ('kept')",
        "PRAGMA secure_delete = OFF",
        "DELETE FROM notes WHERE text <> 'kept'",
    ] {
        transaction.execute(sql(statement)).await.unwrap();
    }
    transaction.commit().await.unwrap();
    assert!(holds(folder.path(), "swordfish"));
    publish(&b, "", "p", 1..=1).await;
    b.feeds().erase_and_tell("posts", "", 1).await.unwrap();
    until("the copy is gone", async || {
        !holds(folder.path(), "swordfish")
    })
    .await;
}

#[tokio::test]
async fn erase_tells_from_the_command_line_and_the_admin_api() {
    let site = Site::new([B]);
    let b = site.start(B, FEED).await;
    b.feed(&["publish", "blog", "posts", "-"], "{}\n{}")
        .await
        .ok();
    for _ in 0..2 {
        let output = b.run(&["erase", "blog", "posts", "1", "--tell"]).await;
        assert_eq!(output.ok(), "Erased event 1. Event 3 tells followers.");
    }
    let unknown = b.run(&["erase", "blog", "posts", "9", "--tell"]).await;
    unknown.fails(&["no payload"]);
    let erase = r#"{"protocol": "blog", "feed": "posts", "number": 2, "tell": true}"#;
    let (status, answer) = b.http("POST", "/v1/erase", erase).await;
    assert_eq!(
        (status, answer.trim()),
        (200, r#"{"erased":true,"told-in":4}"#)
    );

    let follow = [
        "follow", B, "blog", "posts", "--from", "start", "--count", "4",
    ];
    let events = b.run(&follow).await.lines();
    let told = Vec::from_iter(
        events
            .iter()
            .map(|event| [&event["erased"], &event["erases"]]),
    );
    assert_eq!(
        json!(told),
        json!([[true, null], [true, null], [true, 1], [true, 2]])
    );
}
