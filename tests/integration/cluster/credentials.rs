//! TLS and logins for both servers, with the secrets kept out of everything that is shown.

use amorphos::dev::Authority;
use amorphos::store::{Store, sql};
use serde_json::json;

use super::fleet::{A, B, call};
use crate::support::daemon::{Daemon, Site};
use crate::support::federation::name;
use crate::support::nats::NatsServer;
use crate::support::postgres::Postgres;
use crate::support::wait::until;

/// Every secret here has this in it.
const MARK: &str = "hush";
const PASSWORD: &str = "hush@/:, %hush";
const ENCODED: &str = "hush%40%2F%3A%2C%20%25hush";

struct Servers {
    site: Site,
    postgres: Postgres,
}

impl Servers {
    /// PostgreSQL takes nothing but TLS with a password.
    async fn new() -> Self {
        let (site, mut postgres) = (Site::new([A, B]), Postgres::new());
        let store = Store::postgres(&postgres.url()).await.unwrap();
        // `PASSWORD`, hashed in 16 rounds. The usual 4,096 take a debug build seconds under load.
        let password = sql(
            "ALTER USER postgres PASSWORD 'SCRAM-SHA-256$16:c2FsdA==$xouE/pJvA/3iKch1UVBIIL6dga+u3dUTmELXMK4mUIs=:PDDP1docvFZTFq7xqLEaiVg7KwwpibNk9Gv2aIIKd1w='",
        );
        store.execute(password).await.unwrap();
        let issued = site.authority().issue(&name("127.0.0.1")).unwrap();
        postgres.stop();
        postgres.write("server.crt", &issued.certificate);
        postgres.write("server.key", &issued.key);
        postgres.write("postgresql.auto.conf", "ssl = on");
        postgres.write("pg_hba.conf", "hostssl all all 127.0.0.1/32 scram-sha-256");
        postgres.start();
        Self { site, postgres }
    }

    fn database(&self, password: &str, parameters: &str) -> String {
        let url = self.postgres.url().replace('@', &format!(":{password}@"));
        format!("{url}?{parameters}")
    }

    async fn nats(&self, settings: &str) -> NatsServer {
        let issued = self.site.authority().issue(&name("127.0.0.1")).unwrap();
        let files = [("cert.pem", &*issued.certificate), ("key.pem", &issued.key)];
        NatsServer::with(settings, &files).await
    }

    /// A replica that logs all it can. `cluster` is the body of that table, if it has one.
    fn replica(&self, database: &str, cluster: &str) -> Daemon {
        let settings =
            format!("[log]\nlevel = 'trace'\n[store]\nurl = '{database}'\n[cluster]\n{cluster}");
        let replica = self.site.daemon(A, &settings);
        replica.write("other.pem", Authority::new().unwrap().certificate());
        replica
    }

    fn replica_with_nats(&self, cluster: &str) -> Daemon {
        let parameters = "sslmode=verify-full&sslrootcert=ca.pem";
        self.replica(&self.database(ENCODED, parameters), cluster)
    }
}

async fn assert_does_not_start(replica: Daemon, words: &str) {
    let serve = replica.run(&["serve"]);
    let is_up = async || {
        replica.read("data/admin-address").ends_with('\n')
            && replica
                .try_http("GET", "/healthz", None, "")
                .await
                .is_some()
    };
    let output = tokio::select! {
        output = serve => output,
        () = until("it ends", is_up) => {
            panic!("it started, where {words:?} was due")
        }
    };
    output.fails(&[words]);
    assert!(!output.stderr.contains(MARK), "{}", output.stderr);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn postgres_is_verified_against_a_private_authority_and_takes_a_password() {
    let servers = Servers::new().await;
    let verified = "sslmode=verify-full&sslrootcert=ca.pem";
    let good = servers.database(ENCODED, verified);
    let mut replica = servers.replica(&good, "");
    replica.start().await;
    replica.stop().await;
    assert!(!replica.log().contains(MARK));

    let with = |parameters| servers.database(ENCODED, parameters);
    for (url, words) in [
        (servers.database("hush", verified), "cannot log in"),
        (servers.database("1/hush", verified), "percent-encoded"),
        (good.replace("ca.pem", "other.pem"), "certificate"),
        (good.replace("ca.pem", "missing.pem"), "missing.pem"),
        (good.replace("127.0.0.1", "localhost"), "certificate"),
        (with("sslmode=disable"), "no encryption"),
        // Ignoring it would connect without checking the certificate.
        (with("sslmod=verify-full"), "sslmode"),
        (with("sslpassword=hush"), "parameter"),
    ] {
        assert_does_not_start(servers.replica(&url, ""), words).await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn nats_takes_tls_with_a_password_or_a_token() {
    let mut servers = Servers::new().await;
    let tls = "tls { cert_file: cert.pem, key_file: key.pem }";
    let logins = [
        (format!("user: ada, password: \"{PASSWORD}\""), "ada:"),
        (format!("token: \"{PASSWORD}\""), ""),
    ];
    for (login, user) in logins {
        // The server would give a slow machine only moments to log in.
        let settings = format!("{tls}\nauthorization {{ {login}, timeout: 60 }}");
        let mut nats = servers
            .nats(&settings.replace("key.pem", "key.pem, timeout: 60"))
            .await;
        let address = nats.address();
        let table = |secret, ca| format!("nats = 'tls://{user}{secret}@{address}'\nca = ['{ca}']");
        for (table, words) in [
            (table("hush", "ca.pem"), "authorization violation"),
            (table(ENCODED, "other.pem"), "certificate"),
        ] {
            assert_does_not_start(servers.replica_with_nats(&table), words).await;
        }

        // Both servers go away and come back, which makes the most that is ever logged.
        let mut replica = servers.replica_with_nats(&table(ENCODED, "ca.pem"));
        replica.start().await;
        nats.kill().await;
        servers.postgres.stop();
        let (status, body) = replica.http("GET", "/readyz", "").await;
        assert!(status == 503 && !body.contains(MARK), "{body}");
        servers.postgres.start();
        nats.start().await;
        until("it is healthy again", async || {
            let health = call(&replica, "a.example/status/monitor/health", json!({}));
            health.await.is_ok()
        })
        .await;
        replica.stop().await;
        assert!(!replica.log().contains(MARK), "{}", replica.log());
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn nats_settings_that_would_expose_a_secret_are_refused() {
    let servers = Servers::new().await;
    let nats = servers.nats("").await;
    let address = nats.address();
    for (table, words) in [
        (format!("nats = 'tls://hush@{address}'"), "TLS"),
        (
            format!("nats = 'nats://hush@{address}'\nca = ['ca.pem']"),
            "TLS",
        ),
        // What stands before the stray character would be taken for a server.
        (
            format!("nats = 'nats://hush.invalid/x@{address}'"),
            "percent-encoded",
        ),
        (
            format!("nats = 'nats://hush.invalid,x@{address}'"),
            "percent-encoded",
        ),
        (
            format!("nats = ['a:hush@{address}', 'b:hush@{address}']"),
            "first",
        ),
    ] {
        assert_does_not_start(servers.replica_with_nats(&table), words).await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn both_servers_can_ask_for_a_client_certificate() {
    let mut servers = Servers::new().await;
    let client = rcgen::generate_simple_self_signed(["replica".to_owned()]).unwrap();
    let (certificate, key) = (client.cert.pem(), client.signing_key.serialize_pem());
    let postgres = &mut servers.postgres;
    postgres.stop();
    postgres.write("clients.pem", &certificate);
    postgres.write(
        "postgresql.auto.conf",
        "ssl = on\nssl_ca_file = 'clients.pem'",
    );
    postgres.write(
        "pg_hba.conf",
        "hostssl all all 127.0.0.1/32 trust clientcert=verify-ca",
    );
    postgres.start();
    let issued = servers.site.authority().issue(&name("127.0.0.1")).unwrap();
    let files = [
        ("cert.pem", &*issued.certificate),
        ("key.pem", &issued.key),
        ("clients.pem", &certificate),
    ];
    let tls = "tls { cert_file: cert.pem, key_file: key.pem, ca_file: clients.pem, verify: true, timeout: 60 }";
    let nats = NatsServer::with(tls, &files).await;

    let replica = |for_postgres: &str, for_nats: &str| {
        let parameters = format!("sslmode=verify-full&sslrootcert=ca.pem{for_postgres}");
        let cluster = format!("nats = '{}'\nca = ['ca.pem']\n{for_nats}", nats.url());
        let replica = servers.replica(&servers.database(ENCODED, &parameters), &cluster);
        replica.write("own.pem", &certificate);
        replica.write("own.key", &key);
        replica
    };
    let (for_postgres, for_nats) = (
        "&sslcert=own.pem&sslkey=own.key",
        "cert = 'own.pem'\nkey = 'own.key'",
    );
    assert_does_not_start(replica("", for_nats), "client certificate").await;
    assert_does_not_start(replica(for_postgres, ""), "cannot connect to NATS").await;
    replica(for_postgres, for_nats).start().await;
}
