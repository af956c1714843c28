//! PostgreSQL as operators find it: URLs, encodings, grants and certificates.

use std::fs;

use amorphos::dev::Authority;
use amorphos_store::{Schema, Store, sql};
use base64::prelude::{BASE64_STANDARD, Engine};
use rcgen::{BasicConstraints, CertificateParams, IsCa, Issuer, KeyPair};
use tempfile::TempDir;

use super::{CREATE_NOTES, NOTES, note, texts};
use crate::support::federation::name;
use crate::support::postgres::Postgres;
use crate::support::wait::until;

async fn assert_refused(url: &str, words: &[&str]) {
    let error = Store::postgres(url).await.expect_err(url).to_string();
    assert!(words.iter().all(|word| error.contains(word)), "{error}");
    assert!(!error.contains("check that it is up"), "{error}");
}

pub(super) fn with_tls(server: &mut Postgres, certificate: &str, key: &str, settings: &str) {
    server.stop();
    server.write("server.crt", certificate);
    server.write("server.key", key);
    server.write("postgresql.auto.conf", &format!("ssl = on\n{settings}"));
    server.start();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_database_that_is_not_utf8_is_refused_unless_it_is_in_use() {
    let server = Postgres::new();
    for encoding in ["latin1", "sql_ascii"] {
        server.psql(&format!(
            "CREATE DATABASE {encoding} ENCODING '{encoding}' TEMPLATE template0"
        ));
        let url = server.database(encoding);
        assert_refused(&url, &["CREATE DATABASE", "ENCODING 'UTF8'"]).await;
        server.psql(&format!(
            "\\c {encoding}\nCREATE TABLE amorphos_schemas (id BIGINT)"
        ));
        Store::postgres(&url).await.unwrap().ping().await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn urls_are_read_as_libpq_reads_them() {
    let (server, mut down) = (Postgres::new(), Postgres::new());
    down.stop();
    let (url, address, port) = (server.url(), server.address(), server.address().port());
    let socket = server.socket_folder().display().to_string();
    let encoded = socket.replace('/', "%2F");
    for url in [
        format!("{url}?connect_timeout=10&keepalives=1&keepalives_idle=30&client_encoding=utf8"),
        format!("{url}?target_session_attrs=read-write&gssencmode=disable&channel_binding=prefer"),
        format!("postgres://postgres@/postgres?host={socket}&port={port}"),
        format!("postgres://postgres:a+b&c@:{port}/postgres?host={socket}"),
        format!("postgresql:///postgres?host={encoded}&port={port}&user=postgres"),
        format!("postgres://postgres@{encoded}:{port}/postgres?sslmode=require"),
        format!("postgres://postgres@{},{address}/postgres", down.address()),
    ] {
        let store = Store::postgres(&url).await.expect(&url);
        store.check_ready().await.expect(&url);
    }
    for (parameter, words) in [
        ("connect_timeout=soon", "connect_timeout"),
        ("gssencmode=require", "gssencmode"),
        ("sslcrl=revoked.pem", "sslcrl"),
        ("ssl=true", "TLS"),
        ("channel_binding=require", "TLS"),
    ] {
        assert_refused(&format!("{url}?{parameter}"), &[words]).await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn connect_timeout_bounds_the_wait_for_a_silent_server() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!(
        "postgres://a@{}/a?connect_timeout=1",
        silent.local_addr().unwrap()
    );
    let error = Store::postgres(&url).await.unwrap_err();
    assert!(error.to_string().contains("no answer in 1s"), "{error}");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_role_that_cannot_create_tables_runs_on_current_ones_and_is_told_the_grant() {
    let server = Postgres::new();
    server.psql("CREATE ROLE app LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC");
    let store = Store::postgres(&server.url_as("app")).await.unwrap();
    let follow_the_advice = async |schema: &Schema| {
        let error = store.migrate(schema).await.unwrap_err().to_string();
        server.psql(
            error
                .split('`')
                .find(|part| part.starts_with("GRANT"))
                .expect(&error),
        );
        store.migrate(schema).await.unwrap();
    };
    follow_the_advice(&NOTES).await;

    server.psql("REVOKE CREATE ON SCHEMA public FROM app");
    store.migrate(&NOTES).await.unwrap();
    store.execute(note("a")).await.unwrap();
    follow_the_advice(&Schema::new(
        "notes",
        &[CREATE_NOTES, "CREATE TABLE more (a TEXT)"],
    ))
    .await;

    server.psql("REASSIGN OWNED BY app TO postgres");
    follow_the_advice(&Schema::new("nothing", &[])).await;
    assert_eq!(texts(&store).await, ["a"]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn require_verifies_the_server_once_an_authority_is_named() {
    let (mut server, files) = (Postgres::new(), TempDir::new().unwrap());
    let (right, wrong) = (Authority::new().unwrap(), Authority::new().unwrap());
    let issued = right.issue(&name("another-name.example")).unwrap();
    with_tls(&mut server, &issued.certificate, &issued.key, "");
    let (plain, file) = (
        format!("{}?sslmode=require", server.url()),
        files.path().join("ca"),
    );
    let url = format!("{plain}&sslrootcert={}", file.display());
    fs::write(&file, wrong.certificate()).unwrap();
    assert_refused(&url, &["certificate", "sslrootcert"]).await;
    fs::write(&file, right.certificate()).unwrap();
    Store::postgres(&url).await.unwrap();
    Store::postgres(&plain).await.unwrap();
}

/// As `openssl req -x509` makes them: marked as an authority's. It ends in the year `until`.
fn marked_as_authority(name: &str, until: i32) -> (CertificateParams, KeyPair) {
    let mut params = CertificateParams::new([name.to_owned()]).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.not_after = rcgen::date_time_ymd(until, 1, 1);
    (params, KeyPair::generate().unwrap())
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_server_marked_as_an_authority_is_trusted_only_by_what_sslrootcert_holds() {
    let (mut server, files) = (Postgres::new(), TempDir::new().unwrap());
    let (base, file) = (server.url(), files.path().join("the roots"));
    let path = file.display().to_string().replace(' ', "%20");
    let url = |mode| format!("{base}?sslmode={mode}&sslrootcert={path}");
    let self_signed = |name, until| {
        let (params, key) = marked_as_authority(name, until);
        let pem = params.self_signed(&key).unwrap().pem();
        (pem, Issuer::new(params, key))
    };

    let (own, issuer) = self_signed("127.0.0.1", 3000);
    with_tls(&mut server, &own, &issuer.key().serialize_pem(), "");
    fs::write(&file, &own).unwrap();
    for mode in ["require", "verify-ca", "verify-full"] {
        let store = Store::postgres(&url(mode)).await.expect(mode);
        let encrypted = sql("SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()");
        assert!(
            store
                .fetch_one(encrypted)
                .await
                .unwrap()
                .get::<bool>(0)
                .unwrap()
        );
        let text = "x".repeat(3 << 20);
        let echo = store.fetch_one(sql("SELECT $1::text").bind(&text)).await;
        assert!(echo.unwrap().get::<String>(0).unwrap() == text);
        store.close().await;
    }
    fs::write(&file, self_signed("127.0.0.1", 3000).0).unwrap();
    assert_refused(&url("require"), &["certificate", "sslrootcert"]).await;
    fs::write(&file, "").unwrap();
    assert_refused(&url("require"), &["sslrootcert holds no certificate"]).await;

    let (params, key) = marked_as_authority("another-name.example", 3000);
    let signed = params.signed_by(&key, &issuer).unwrap().pem();
    with_tls(&mut server, &signed, &key.serialize_pem(), "");
    fs::write(&file, &own).unwrap();
    Store::postgres(&url("require")).await.unwrap();
    assert_refused(&url("verify-full"), &["not valid for name"]).await;

    let (expired, issuer) = self_signed("127.0.0.1", 2001);
    with_tls(&mut server, &expired, &issuer.key().serialize_pem(), "");
    fs::write(&file, &expired).unwrap();
    assert_refused(&url("require"), &["expired", "renew"]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_version_1_certificate_is_to_be_reissued() {
    let mut server = Postgres::new();
    let issued = rcgen::generate_simple_self_signed(["db".to_owned()]).unwrap();
    let mut der = issued.cert.der().to_vec();
    let version = der.windows(5).position(|field| field == [0xA0, 3, 2, 1, 2]);
    der[version.unwrap() + 4] = 0;
    let body = BASE64_STANDARD.encode(der);
    let pem = format!("-----BEGIN CERTIFICATE-----\n{body}\n-----END CERTIFICATE-----\n");
    with_tls(&mut server, &pem, &issued.signing_key.serialize_pem(), "");
    assert_refused(&server.url(), &["version 1", "reissue"]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_renewed_client_certificate_serves_the_next_connection() {
    let (mut server, files) = (Postgres::new(), TempDir::new().unwrap());
    let issued = Authority::new().unwrap().issue(&name("127.0.0.1")).unwrap();
    let (cert, key) = (files.path().join("cert"), files.path().join("key"));
    let renew = |server: &mut Postgres| {
        let client = rcgen::generate_simple_self_signed(["replica".to_owned()]).unwrap();
        fs::write(&cert, client.cert.pem()).unwrap();
        fs::write(&key, client.signing_key.serialize_pem()).unwrap();
        server.write("clients.pem", &client.cert.pem());
        server.write(
            "pg_hba.conf",
            "hostssl all all 127.0.0.1/32 trust clientcert=verify-ca",
        );
        with_tls(
            server,
            &issued.certificate,
            &issued.key,
            "ssl_ca_file = 'clients.pem'",
        );
    };
    renew(&mut server);
    let url = format!(
        "{}?sslcert={}&sslkey={}",
        server.url(),
        cert.display(),
        key.display()
    );
    let store = Store::postgres(&url).await.unwrap();
    store.ping().await.unwrap();
    renew(&mut server);
    until("it connects", async || {
        store.execute(sql("SELECT 1")).await.is_ok()
    })
    .await;
}
