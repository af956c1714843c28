//! Files on PostgreSQL, among replicas, and in S3.

use std::process::Stdio;

use amorphos::cluster::Nats;
use amorphos::files::Location;
use amorphos::testing::Network;
use amorphos::{Config, Host};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{MIB, assert_fails, assert_gets, commands, content, files_in, share};
use crate::support::daemon::{Port, Site};
use crate::support::federation::name;
use crate::support::nats::NatsServer;
use crate::support::postgres::Postgres;
use crate::support::wait::until;

async fn start(config: Config) -> Host {
    Network::new().builder(config).start().await.unwrap()
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn any_replica_serves_any_file_and_without_shared_storage_put_says_what_to_set() {
    let (postgres, nats) = (Postgres::new(), NatsServer::new().await);
    let (network, folder) = (Network::new(), TempDir::new().unwrap());
    let replica = || {
        let config = Config::new(name("a.example")).postgres(postgres.url());
        config.cluster(Nats::new(nats.url()))
    };
    let apart = start(replica().data_dir(folder.path().join("apart"))).await;
    let error = apart.files().put(&b"x"[..]).await.unwrap_err();
    assert!(error.to_string().contains("`url` under [files]"), "{error}");
    apart.shutdown().await;

    let kept = folder.path().join("shared");
    let sharing = || replica().files_at(Location::folder(&kept));
    network.builder(sharing()).start().await.unwrap();
    let (back, bytes) = (start(sharing()).await, content(MIB));
    let b = network.start("b.example", []).await.unwrap();
    let file = share(&back, &bytes).await;
    assert_gets(&b, &file, &bytes).await;

    let staged = back.files().put(&b"undone"[..]).allow(["*"]).stage().await;
    let mut transaction = back.store().await.unwrap().begin().await.unwrap();
    let undone = staged.unwrap().within(&mut transaction).await.unwrap();
    drop(transaction);
    assert_fails(&b, &undone, "no such file").await;
    until("one file is left", async || files_in(&kept).len() == 1).await;
    assert!(back.files().allow(&file.id, ["c.example"]).await.unwrap());
    assert_eq!(back.files().list(0, 10).await.unwrap()[0].reference, file);
    assert!(back.files().remove(&file.id).await.unwrap());
    assert!(files_in(&kept).is_empty());
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn files_stay_when_a_host_moves_to_postgres() {
    let (postgres, folder) = (Postgres::new(), TempDir::new().unwrap());
    let lone = || Config::new(name("a.example")).data_dir(folder.path());
    let a = start(lone()).await;
    let before = share(&a, b"before").await;
    a.shutdown().await;
    let url = postgres.url();
    let moved = amorphos::move_to_postgres(a.name(), folder.path(), &url);
    moved.await.unwrap();
    let a = start(lone().postgres(url)).await;
    assert_gets(&a, &before, b"before").await;
    assert_gets(&a, &share(&a, b"after").await, b"after").await;
}

#[tokio::test]
#[ignore = "needs MinIO"]
async fn files_are_kept_in_s3() {
    const LOGIN: [&str; 2] = ["test-user", "test-password"];
    let (folder, port) = (TempDir::new().unwrap(), Port::reserve());
    let (bucket, address) = (folder.path().join("data/photos"), port.address());
    std::fs::create_dir_all(&bucket).unwrap();
    let _minio = tokio::process::Command::new("minio")
        .args(["server", "data", "--certs-dir", "certs", "--address"])
        .arg(address.to_string())
        .current_dir(folder.path())
        .envs([
            ("MINIO_ROOT_USER", LOGIN[0]),
            ("MINIO_ROOT_PASSWORD", LOGIN[1]),
        ])
        .envs([("MINIO_BROWSER", "off"), ("MINIO_UPDATE", "off")])
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .expect("minio is on the path");

    let site = Site::new(["a.example", "b.example"]);
    let mut a = site.daemon("a.example", "[files]\nurl = 's3://photos/of/a'");
    a.set("AWS_ENDPOINT", format!("http://{address}"));
    a.set("AWS_ACCESS_KEY_ID", LOGIN[0]);
    a.set("AWS_SECRET_ACCESS_KEY", LOGIN[1]);
    let ((), b) = tokio::join!(a.start(), site.start("b.example", ""));
    until("MinIO takes a file", async || {
        a.http("POST", "/v1/files", "first").await.0 == 200
    })
    .await;

    for size in [0, 1000, 11 * MIB] {
        let bytes = content(size);
        let file = commands::put(&a, &bytes).await;
        commands::assert_gets(&b, &file, &bytes).await;
        let id = commands::id_of(&file);
        if size > 0 {
            let last = json!({"id": id, "offset": size - 1, "bytes": 9}).to_string();
            let read = [
                "call",
                "a.example",
                "amorphos-files",
                "files",
                "read",
                &last,
            ];
            let part: Value = b.run(&read).await.lines().remove(0);
            let expected = BASE64_STANDARD.encode(&bytes[size - 1..]);
            assert_eq!(part["data"], expected);
        }
        let object = bucket.join(format!("of/a/{}/{id}", &id[..2]));
        assert!(object.exists());
        a.run(&["files", "remove", &id]).await.ok();
        until("the object is gone", async || !object.exists()).await;
    }
    assert!(!a.path("data/files").exists());

    a.stop().await;
    a.set("AWS_SECRET_ACCESS_KEY", "wrong-password");
    a.start().await;
    let refused = a.feed(&["files", "put", "-"], "x").await;
    refused.fails(&["cannot use the storage for files", "403"]);
}
