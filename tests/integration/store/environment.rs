//! What the URL leaves out comes from libpq's variables and its password file. These run the program,
//! since a test cannot set its own process's variables.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use amorphos::dev::Authority;

use super::connecting::with_tls;
use crate::support::daemon::{Daemon, Output, Site};
use crate::support::federation::name;
use crate::support::postgres::Postgres;

/// A server where `ada` needs her password, which holds the characters that a password file escapes.
fn guarded(method: &str) -> Postgres {
    let mut server = Postgres::new();
    server.psql(
        r"CREATE ROLE ada LOGIN PASSWORD 'a:b\c'; CREATE DATABASE shop OWNER ada;
        ALTER SYSTEM SET log_connections = on",
    );
    server.stop();
    let rules = format!("host all postgres 127.0.0.1/32 trust\nhost all ada 127.0.0.1/32 {method}");
    server.write("pg_hba.conf", &rules);
    server.start();
    server
}

fn host(url: &str) -> Daemon {
    let store = format!("[exon]\n[store]\nurl = '{url}'");
    let mut host = Site::new(["a.example"]).daemon("a.example", &store);
    host.set("HOME", host.path("").display());
    host
}

async fn connect(host: &Daemon) -> Output {
    host.run(&["user", "list"]).await
}

fn write_with_mode(host: &Daemon, file: &str, content: &str, mode: u32) {
    host.write(file, content);
    fs::set_permissions(host.path(file), Permissions::from_mode(mode)).unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn variables_give_what_the_url_leaves_out() {
    let server = guarded("scram-sha-256");
    server.psql("\\c shop\nCREATE SCHEMA own AUTHORIZATION ada");
    let mut host = host("postgres://");
    host.set("PGHOST", "127.0.0.1");
    host.set("PGPORT", server.address().port());
    host.set("PGUSER", "ada");
    host.set("PGDATABASE", "shop");
    host.set("PGAPPNAME", "till");
    host.set("PGOPTIONS", "-c search_path=own");
    connect(&host).await.fails(&["cannot log in", "`shop`"]);
    host.set("PGPASSWORD", r"a:b\c");
    connect(&host).await.ok();
    assert!(server.log().contains("application_name=till"));
    let schema = "\\c shop\nSELECT schemaname FROM pg_tables WHERE tablename = 'amorphos_schemas'";
    assert_eq!(server.psql(schema), "own");

    host.set("PGSSLMODE", "require");
    connect(&host).await.fails(&["does not support TLS"]);
    host.set("AMORPHOS_STORE_URL", "postgres://?sslmode=allow");
    connect(&host).await.ok();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_password_file_is_read_if_it_is_private() {
    let server = guarded("password");
    let mut host = host(&format!("postgres://ada@{}/shop", server.address()));
    let port = server.address().port();
    let lines = format!("# a note\n*:*:other:ada:wrong\n127.0.0.1:{port}:*:ada:a\\:b\\\\c\n");
    write_with_mode(&host, ".pgpass", &lines, 0o644);
    connect(&host).await.fails(&["cannot log in"]);
    write_with_mode(&host, ".pgpass", &lines, 0o600);
    connect(&host).await.ok();

    host.set("PGPASSFILE", "passwords");
    write_with_mode(&host, "passwords", "*:*:*:grace:hers", 0o600);
    connect(&host).await.ok();
    write_with_mode(&host, "passwords", "*:*:*:*:wrong", 0o600);
    connect(&host).await.fails(&["cannot log in"]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn variables_give_the_authority_and_the_address() {
    let (mut server, authority) = (Postgres::new(), Authority::new().unwrap());
    let issued = authority.issue(&name("db.invalid")).unwrap();
    with_tls(&mut server, &issued.certificate, &issued.key, "");
    let port = server.address().port();
    let mut host = host(&format!("postgres://postgres@db.invalid:{port}/postgres"));
    host.set("PGHOSTADDR", "127.0.0.1");
    for mode in ["verify-ca", "verify-full"] {
        host.set("PGSSLMODE", mode);
        connect(&host).await.fails(&["invalid peer certificate"]);
    }
    host.set("PGSSLROOTCERT", authority.certificate());
    connect(&host).await.ok();
}
