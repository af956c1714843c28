//! A lone host's own keys, through rotations and losses.

use std::fs;
use std::time::Duration;

use amorphos::store::{Store, sql};
use amorphos::testing::Network;
use amorphos::{Config, Host, StartError};
use serde_json::Value;
use tempfile::TempDir;

use super::{POST, assert_refused, keys_of, sign};
use crate::support::federation::name;

const DAY: Duration = Duration::from_secs(24 * 3600);
const FILE: &str = "statement-keys.json";

async fn start_in(folder: &TempDir) -> Result<Host, StartError> {
    let config = Config::new(name("a.example")).data_dir(folder.path());
    Network::new().builder(config).start().await
}

#[tokio::test]
async fn nothing_is_made_or_published_before_the_first_use() {
    let folder = TempDir::new().unwrap();
    let a = start_in(&folder).await.unwrap();
    a.rotate_keys(DAY).await.unwrap();
    assert!(!Store::sqlite_exists(folder.path()) && !folder.path().join(FILE).exists());
    let store = a.store().await.unwrap();
    a.rotate_keys(DAY).await.unwrap();
    let tables = sql("SELECT name FROM sqlite_master WHERE name LIKE '%statement%'");
    assert!(store.fetch_all(tables).await.unwrap().is_empty());
    assert!(a.info().protocols().is_empty());

    futures_util::future::join_all((0..8).map(|_| sign(&a))).await;
    assert_eq!(keys_of(&a).len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_leak_withdraws_the_key_in_use_and_spares_the_retired_ones() {
    let network = Network::new();
    let a = network.start("a.example", []).await.unwrap();
    let c = network.start("c.example", []).await.unwrap();
    let early = sign(&a).await;
    // A retired key outlasts the overlap, which is for the keys of logins.
    a.rotate_keys(Duration::from_secs(60)).await.unwrap();
    tokio::time::sleep(Duration::from_secs(600)).await;
    let late = sign(&a).await;
    c.verify(POST, &late).await.unwrap();

    a.rotate_keys(Duration::ZERO).await.unwrap();
    a.shutdown().await;
    let a = network.start("a.example", []).await.unwrap();
    tokio::time::sleep(Duration::from_secs(300)).await;
    for host in [&a, &c] {
        assert_refused(host.verify(POST, &late).await, "withdrawn");
        host.verify(POST, &early).await.unwrap();
        host.verify(POST, &sign(&a).await).await.unwrap();
    }
}

#[tokio::test]
async fn the_private_half_is_in_its_file_alone_until_a_rotation_destroys_it() {
    use std::os::unix::fs::PermissionsExt;
    let folder = TempDir::new().unwrap();
    let (a, file) = (start_in(&folder).await.unwrap(), folder.path().join(FILE));
    sign(&a).await;
    let stored: Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
    let seed = stored["keys"][0]["seed"].as_str().unwrap();
    let holders = || {
        let paths = fs::read_dir(folder.path())
            .unwrap()
            .map(|entry| entry.unwrap().path());
        let holds = |path: &_| String::from_utf8_lossy(&fs::read(path).unwrap()).contains(seed);
        paths.filter(holds).collect::<Vec<_>>()
    };
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(holders(), [file]);
    a.rotate_keys(DAY).await.unwrap();
    assert!(holders().is_empty() && keys_of(&a)[0]["retired-at"].is_i64());
}

#[tokio::test]
async fn losing_the_file_and_then_the_database_loses_no_history() {
    let (folder, mut statements) = (TempDir::new().unwrap(), Vec::new());
    for lost in ["nothing", FILE, "amorphos.db", FILE] {
        for entry in fs::read_dir(folder.path()).unwrap().map(Result::unwrap) {
            if entry.file_name().to_string_lossy().starts_with(lost) {
                fs::remove_file(entry.path()).unwrap();
            }
        }
        let a = start_in(&folder).await.unwrap();
        for statement in &statements {
            a.verify(POST, statement).await.unwrap();
        }
        statements.push(sign(&a).await);
        a.rotate_keys(DAY).await.unwrap();
        statements.push(sign(&a).await);
        a.shutdown().await;
    }
}

#[tokio::test]
async fn an_old_file_does_not_bring_back_a_leaked_key() {
    let folder = TempDir::new().unwrap();
    let (a, file) = (start_in(&folder).await.unwrap(), folder.path().join(FILE));
    let (statement, old) = (sign(&a).await, fs::read(&file).unwrap());
    a.rotate_keys(Duration::ZERO).await.unwrap();
    a.shutdown().await;
    fs::write(&file, old).unwrap();
    let a = start_in(&folder).await.unwrap();
    assert_refused(a.verify(POST, &statement).await, "withdrawn");
}

#[tokio::test]
async fn a_retired_key_is_withdrawn_by_an_edit_and_a_damaged_file_stops_the_start() {
    let folder = TempDir::new().unwrap();
    let (a, file) = (start_in(&folder).await.unwrap(), folder.path().join(FILE));
    let statement = sign(&a).await;
    a.rotate_keys(DAY).await.unwrap();
    a.shutdown().await;
    let text = fs::read_to_string(&file).unwrap();

    fs::write(&file, &text[..text.len() / 2]).unwrap();
    let error = start_in(&folder).await.unwrap_err().to_string();
    assert!(error.contains(FILE) && error.contains("damaged"), "{error}");

    fs::write(
        &file,
        text.replace("\"withdrawn\": false", "\"withdrawn\": true"),
    )
    .unwrap();
    let a = start_in(&folder).await.unwrap();
    assert_refused(a.verify(POST, &statement).await, "withdrawn");
}
