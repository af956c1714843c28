//! What `put` stores, and what it leaves behind when it does not finish.

use std::io;
use std::time::Duration;

use amorphos::files::Reference;
use amorphos::store::Schema;
use amorphos::testing::{Faults, Network};
use amorphos::{Config, Context, ErrorKind, Failure, Protocol, Service};
use serde_json::{Value, json};
use tokio::io::AsyncReadExt;
use tokio_util::io::StreamReader;

use super::{Hosts, MIB, assert_fails, assert_gets, bytes_in, content, files_in, share};
use crate::support::disk::SmallDisk;
use crate::support::federation::{Over, name};
use crate::support::schemas::assert_fits;
use crate::support::wait::until;

#[tokio::test]
async fn files_of_every_size_arrive_over_every_connection_protocol() {
    use Over::{HttpsJwt, HttpsToken, Memory, PhoenixChannel};
    for over in [Memory, PhoenixChannel, HttpsJwt, HttpsToken] {
        let hosts = Hosts::new(over);
        let (a, b) = hosts.pair().await;
        for size in [0, 1, 128 << 10, (128 << 10) + 1, MIB + 7] {
            let bytes = content(size);
            let file = share(&a, &bytes).await;
            assert_gets(&b, &file, &bytes).await;
            assert_gets(&a, &file, &bytes).await;
        }
        assert!(files_in(&hosts.path("a.example", "file-cache")).is_empty());
    }
}

#[tokio::test]
async fn a_reference_has_the_form_in_the_specification() {
    let a = amorphos::testing::host([]).await.unwrap();
    let put = a.files().put(&b"test"[..]).name("cat.png");
    let file = put.media_type("image/png").await.unwrap();
    let sha256 = "9f86d081884c7d659a2feaa0c55ad015a3bf4f1b2b0b822cd15d6c15b0f00a08";
    let expected = json!({"host": "test.example", "id": file.id, "sha256": sha256, "bytes": 4,
        "type": "image/png", "name": "cat.png"});
    assert_eq!(json!(file), expected);
    assert_fits("files", "reference", &expected);
    let derived = json!(schemars::schema_for!(Reference));
    assert!(jsonschema::is_valid(&derived, &expected));
    assert!(!jsonschema::is_valid(&derived, &json!({"id": file.id})));
    assert_ne!(share(&a, b"test").await.id, file.id);
}

#[tokio::test]
async fn a_host_that_has_put_nothing_makes_no_database_or_folder() {
    let hosts = Hosts::new(Over::Memory);
    let (a, b) = hosts.pair().await;
    let mut file = share(&a, b"x").await;
    file.host = b.name().clone();
    assert_fails(&a, &file, "no such file").await;
    assert!(b.files().list(0, 10).await.unwrap().is_empty());
    assert!(!b.files().remove(&file.id).await.unwrap());
    for made in ["amorphos.db", "files", "file-cache"] {
        assert!(hosts.path("a.example", made).exists());
        assert!(!hosts.path("b.example", made).exists(), "{made}");
    }
}

#[tokio::test]
async fn a_file_put_within_a_transaction_exists_only_if_that_commits() {
    let hosts = Hosts::new(Over::Memory);
    let export = async |cx: Context, wish: Value| {
        let put = cx.host().files().put(&b"report"[..]).allow(["b.example"]);
        let staged = put.stage().await?;
        let file = staged.within(&mut *cx.transaction().await?).await?;
        match wish["fail"] == true {
            true => Err(Failure::new("undone", json!(file).to_string())),
            false => Ok(file),
        }
    };
    let reports = Protocol::new("reports", "1.0.0")
        .schema(Schema::new("reports", &[]))
        .service(Service::new("desk").action("export", export));
    let config = hosts.config("a.example");
    hosts.federation.start_with(config, [reports]).await;
    let b = hosts.start("b.example").await;
    let ask =
        |fail| b.call::<_, Reference>("a.example/reports/desk/export", &json!({"fail": fail}));

    let undone = ask(true).await.unwrap_err();
    let undone = serde_json::from_str(undone.failure().unwrap().reason()).unwrap();
    assert_fails(&b, &undone, "no such file").await;
    let kept = ask(false).await.unwrap();
    let folder = hosts.path("a.example", "files");
    until("one file is left", async || files_in(&folder).len() == 1).await;
    assert_gets(&b, &kept, b"report").await;
}

#[tokio::test]
async fn a_put_that_fails_or_is_dropped_leaves_nothing() {
    let hosts = Hosts::new(Over::Memory);
    let config = hosts.config("a.example").file_bytes(4 * MIB as u64);
    let (files, folder) = (
        hosts.start_with(config).await.files(),
        hosts.path("a.example", "files"),
    );
    let is_empty = async || files_in(&folder).is_empty();
    let bytes = content(3 * MIB);

    let failing = futures_util::stream::iter([Err::<&[u8], _>(io::Error::other("unplugged"))]);
    let error = files.put(bytes.chain(StreamReader::new(failing))).await;
    assert!(error.unwrap_err().to_string().contains("unplugged"));
    let error = files.put(tokio::io::repeat(0)).await.unwrap_err();
    assert!(error.kind() == ErrorKind::TooLarge && error.to_string().contains("file-bytes"));
    drop(files.put(&bytes[..]).stage().await.unwrap());
    until("the folder is empty", is_empty).await;

    let (_open, silent) = tokio::io::duplex(1);
    tokio::select! {
        _ = files.put(bytes.chain(silent)).into_future() => panic!("the source has no end"),
        () = until("some is written", async || bytes_in(&folder) > 0) => {}
    }
    until("the folder is empty", is_empty).await;
    assert!(files.list(0, 10).await.unwrap().is_empty());
}

#[tokio::test]
async fn mistakes_in_a_put_are_named() {
    let files = amorphos::testing::host([]).await.unwrap().files();
    let put = || files.put(&b"x"[..]);
    let nowhere = Network::new().builder(Config::new(name("a.example")));
    let nowhere = nowhere.start().await.unwrap().files();
    for (put, words) in [
        (put().allow(["not a host"]), "not a host"),
        (put().allow(vec!["*"; 1001]), "at most 1000"),
        (put().name("x".repeat(256)), "at most 255"),
        (put().keep(Duration::ZERO), "more than 0"),
        (nowhere.put(&b"x"[..]), "data_dir"),
    ] {
        let error = put.await.unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_is_removed_when_its_time_is_up() {
    let (network, folder) = (Network::new(), tempfile::TempDir::new().unwrap());
    let config = Config::new(name("a.example")).data_dir(folder.path());
    let config = config.store(network.store("a.example").await.unwrap());
    let a = network.builder(config).start().await.unwrap();
    let put = a.files().put(&b"brief"[..]).keep(Duration::from_secs(600));
    let (brief, lasting) = (put.await.unwrap(), share(&a, b"lasting").await);
    tokio::time::sleep(Duration::from_secs(590)).await;
    assert_gets(&a, &brief, b"brief").await;
    tokio::time::sleep(Duration::from_secs(11)).await;
    assert_fails(&a, &brief, "no such file").await;
    let kept = folder.path().join("files");
    until("its bytes are gone", async || files_in(&kept).len() == 1).await;
    assert_gets(&a, &lasting, b"lasting").await;
}

#[tokio::test(start_paused = true)]
async fn on_the_test_network_a_file_outlives_a_restart_and_a_cut() {
    let (network, bytes) = (Network::seeded(1), content(2 * MIB));
    let a = network.start("a.example", []).await.unwrap();
    let file = share(&a, &bytes).await;
    a.abort().await;
    network.start("a.example", []).await.unwrap();
    let b = network.start("b.example", []).await.unwrap();
    let faults = Faults::default().delay(Duration::from_millis(200));
    network.set_faults("a.example", "b.example", faults.repeat(0.1));
    tokio::join!(assert_gets(&b, &file, &bytes), async {
        until("some has come", async || {
            b.files().stats().fetched_bytes > 0
        })
        .await;
        network.cut("a.example", "b.example");
        tokio::time::sleep(Duration::from_secs(20)).await;
        assert_eq!(b.files().stats().fetches.len(), 1);
        network.mend("a.example", "b.example");
    });
    assert_eq!(b.files().stats().fetched_bytes, bytes.len() as u64);
}

#[tokio::test]
#[ignore = "mounts a tmpfs, which needs root"]
async fn a_full_disk_fails_a_put_or_a_get_and_keeps_none_of_it() {
    let hosts = Hosts::new(Over::Any);
    let folders = ["files", "file-cache"].map(|folder| hosts.path("b.example", folder));
    let _disks = folders.each_ref().map(|folder| SmallDisk::at(folder, 2));
    let ((a, b), bytes) = (hosts.pair().await, content(6 * MIB));
    let error = b.files().put(&bytes[..]).await.unwrap_err();
    assert!(error.to_string().contains("No space left"), "{error}");
    assert_fails(&b, &share(&a, &bytes).await, "No space left").await;
    let are_empty = async || folders.iter().all(|folder| files_in(folder).is_empty());
    until("nothing is left", are_empty).await;
    assert_gets(&b, &share(&b, b"small").await, b"small").await;
}
