//! Data that earlier releases wrote opens, whole. The files in `tests/formats` are never changed: a
//! release with a new format adds a folder.

use std::path::{Path, PathBuf};

use amorphos::store::{Store, sql};
use amorphos::testing::Network;
use amorphos::{Config, Context, Protocol, Service};
use serde_json::{Value, json};

use crate::support::daemon::{Daemon, Site};
use crate::support::federation::name;
use crate::support::nats::NatsServer;
use crate::support::postgres::Postgres;
use crate::support::wait::until;

const SERVICES: &str =
    "[example]\n[exon]\n[yamtp]\n[mira]\n[sabc]\n[[feed]]\nprotocol = 'blog'\nname = 'posts'";
const FORMATS: [u32; 3] = [1, 2, 3];

fn sample(format: u32, file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join(format!("formats/{format}"))
        .join(file)
}

/// What the samples held when they were made.
fn expected(format: u32) -> Value {
    serde_json::from_slice(&std::fs::read(sample(format, "expected.json")).unwrap()).unwrap()
}

async fn call(daemon: &Daemon, action: &str, payload: Value) -> Value {
    let payload = payload.to_string();
    let words: Vec<_> = ["call", "b.example"]
        .into_iter()
        .chain(action.split('/'))
        .chain([&*payload])
        .collect();
    serde_json::from_str(daemon.run(&words).await.ok()).unwrap()
}

async fn assert_whole(format: u32, mut daemon: Daemon, open: impl AsyncFnOnce(&Daemon) -> Store) {
    let expected = expected(format);
    if sample(format, "files").exists() {
        std::fs::create_dir_all(daemon.path("data")).unwrap();
        let files = sample(format, "files");
        let mut copy = daemon.program("cp", &["-R", files.to_str().unwrap(), "data"]);
        assert!(copy.status().await.unwrap().success());
    }
    daemon.start().await;
    daemon.stop().await;
    let store = open(&daemon).await;
    for (table, rows) in expected["rows"].as_object().unwrap() {
        let count = store
            .fetch_one(sql(format!("SELECT COUNT(*) FROM {table}").leak()))
            .await
            .unwrap();
        assert_eq!(json!(count.get::<i64>(0).unwrap()), *rows, "{table}");
    }
    store.close().await;

    daemon.start().await;
    assert!(
        daemon
            .get("/v1/host")
            .await
            .to_string()
            .contains(expected["public-key"].as_str().unwrap())
    );
    for case in expected["calls"].as_array().unwrap() {
        let answer = call(
            &daemon,
            case["action"].as_str().unwrap(),
            case["payload"].clone(),
        )
        .await;
        assert_eq!(
            answer.pointer(case["pointer"].as_str().unwrap()),
            Some(&case["value"]),
            "{answer}"
        );
    }
    let states = daemon.run(&["outbox", "list", "--json"]).await.lines();
    let states: Vec<_> = states
        .iter()
        .map(|entry| json!([entry["id"], entry["state"]]))
        .collect();
    assert_eq!(json!(states), expected["outbox"]);
    let answer = daemon
        .run(&["outbox", "answer", expected["answered"].as_str().unwrap()])
        .await;
    assert_eq!(answer.ok(), r#"{"status":"ok"}"#);
    for case in expected["commands"].as_array().into_iter().flatten() {
        let texts = |key: &str| {
            Vec::from_iter(case[key].as_array().unwrap().iter().flat_map(Value::as_str))
        };
        let output = daemon.run(&texts("words")).await;
        assert!(
            texts("prints")
                .iter()
                .all(|text| output.ok().contains(text)),
            "{case}: {output:?}"
        );
    }
}

fn site() -> Site {
    Site::new([
        "a.example",
        "b.example",
        "c.example",
        "gone.invalid",
        "acme.example",
    ])
}

fn on_sqlite(format: u32) -> Daemon {
    let daemon = site().daemon("b.example", SERVICES);
    std::fs::create_dir(daemon.path("data")).unwrap();
    for file in ["amorphos.db", "identity.json"] {
        std::fs::copy(sample(format, file), daemon.path("data").join(file)).unwrap();
    }
    daemon
}

#[tokio::test]
async fn a_sqlite_host_of_each_format_opens_whole() {
    for format in FORMATS {
        assert_whole(format, on_sqlite(format), async |daemon| {
            Store::sqlite(&daemon.path("data")).await.unwrap()
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_postgres_host_of_each_format_opens_whole() {
    for format in FORMATS {
        let postgres = Postgres::new();
        postgres.restore(&sample(format, "postgres.sql"));
        let store = format!("{SERVICES}\n[store]\nurl = '{}'", postgres.url());
        assert_whole(format, site().daemon("b.example", &store), async |_| {
            Store::postgres(&postgres.url()).await.unwrap()
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn a_replica_of_format_2_starts_again_with_its_keys() {
    let (postgres, nats) = (Postgres::new(), NatsServer::new().await);
    let dump = Path::new(env!("CARGO_MANIFEST_DIR")).join("formats/2-replica/postgres.sql");
    postgres.restore(&dump);
    let (url, nats_url) = (postgres.url(), nats.url());
    let shared = format!("[store]\nurl = '{url}'\n[cluster]\nnats = '{nats_url}'");
    let daemon = site().start("b.example", &shared).await;
    let host = daemon.get("/v1/host").await;
    let key = "E3ts4r_e5RVLu2ze7bvonONRkK7mgPyEvkCFBwjcs-4";
    assert!(host.to_string().contains(key), "{host}");
    let replica = host["replica"].as_str().unwrap();
    let stamps = format!("SELECT COUNT(*) FROM amorphos_replicas WHERE id = '{replica}'");
    until("it has stamped", async || postgres.psql(&stamps) == "1").await;
}

#[tokio::test]
async fn the_program_tells_its_format_and_the_newest_sample_has_all_that_it_writes() {
    let newest = FORMATS[FORMATS.len() - 1];
    let mut daemon = on_sqlite(newest);
    let version = env!("CARGO_PKG_VERSION");
    assert_eq!(
        daemon.run(&["--version"]).await.ok(),
        format!("amorphos {version} (stored format {newest})")
    );

    let migrations = async |daemon: &Daemon| {
        let store = Store::sqlite(daemon.path("data")).await.unwrap();
        let all = sql("SELECT name || ' ' || version FROM amorphos_schemas ORDER BY id");
        let rows = store.fetch_all(all).await.unwrap();
        store.close().await;
        Vec::from_iter(rows.iter().map(|row| row.get::<String>(0).unwrap()))
    };
    let sampled = migrations(&daemon).await;
    daemon.start().await;
    daemon.stop().await;
    assert_eq!(
        migrations(&daemon).await,
        sampled,
        "a new migration makes a new format: add a sample, and raise `STORED_FORMAT`"
    );
}

#[tokio::test]
async fn the_certificate_of_format_2_is_served_without_its_authority() {
    let mut daemon = on_sqlite(2);
    let acme = "acme = { contact = 'admin@b.example', agree-to-terms = true, directory = 'https://acme.example/dir' }";
    let files = "cert = 'cert.pem'\nkey = 'key.pem'";
    daemon.write(
        "amorphos.toml",
        daemon.read("amorphos.toml").replace(files, acme),
    );
    daemon.start().await;
    assert_eq!(
        daemon.get("/v1/host").await["certificate-expires"],
        "2099-11-11T23:43:28Z"
    );
}

#[tokio::test]
async fn sends_of_format_1_go_on_in_order_after_four_days_off() {
    let (network, folder) = (Network::new(), tempfile::TempDir::new().unwrap());
    std::fs::copy(sample(1, "amorphos.db"), folder.path().join("amorphos.db")).unwrap();
    let store = Store::sqlite(folder.path()).await.unwrap();
    let stored = (crate::support::mock::now() - 4 * 86_400) * 1000;
    let age = sql("UPDATE amorphos_outbox SET due_at = $1, expires_at = $1 + 3 * 86400000");
    store.execute(age.bind(stored)).await.unwrap();
    store.close().await;

    let posts = std::sync::Arc::new(parking_lot::Mutex::new(Vec::new()));
    let seen = posts.clone();
    let repository =
        Service::new("repository").action("post-example", move |_: Context, post: Value| {
            seen.lock().push(post["text"].clone());
            async { Ok(()) }
        });
    network
        .start(
            "gone.invalid",
            [Protocol::new("example", "1.0.0").service(repository)],
        )
        .await
        .unwrap();
    let config = Config::new(name("b.example")).data_dir(folder.path());
    let b = network.builder(config).start().await.unwrap();
    until("both have ended", async || {
        b.stats().sends_answered + b.stats().sends_dead == 2
    })
    .await;
    assert_eq!(*posts.lock(), ["waiting 1", "waiting 2"]);
}
