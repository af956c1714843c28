//! Logging in to NATS by a `.creds` file, which is renewed while the replica runs.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use nkeys::KeyPair;
use serde_json::{Value, json};

use super::fleet::A;
use crate::support::daemon::Site;
use crate::support::nats::NatsServer;
use crate::support::postgres::Postgres;
use crate::support::wait::until;

fn jwt(issuer: &KeyPair, subject: &KeyPair, nats: Value) -> String {
    let header = json!({"typ": "JWT", "alg": "ed25519-nkey"});
    let claims =
        json!({"iat": 1, "iss": issuer.public_key(), "sub": subject.public_key(), "nats": nats});
    let signed = [header, claims].map(|part| BASE64.encode(part.to_string()));
    let signed = signed.join(".");
    let signature = BASE64.encode(issuer.sign(signed.as_bytes()).unwrap());
    format!("{signed}.{signature}")
}

/// The settings of a server that knows one new account, and the `.creds` file of a user of that.
fn new_account() -> (String, String) {
    let (operator, account, user) = (
        KeyPair::new_operator(),
        KeyPair::new_account(),
        KeyPair::new_user(),
    );
    let limits = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1, "wildcards": true});
    let of_account = json!({"type": "account", "version": 2, "limits": limits});
    let settings = format!(
        "operator: \"{}\"\nresolver: MEMORY\nresolver_preload: {{ {}: \"{}\" }}\n\
         authorization {{ timeout: 60 }}",
        jwt(
            &operator,
            &operator,
            json!({"type": "operator", "version": 2})
        ),
        account.public_key(),
        jwt(&operator, &account, of_account),
    );
    let of_user = json!({"type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1});
    let block = |label, text| format!("-----BEGIN {label}-----\n{text}\n------END {label}------\n");
    let creds = block("NATS USER JWT", jwt(&account, &user, of_user))
        + &block("USER NKEY SEED", user.seed().unwrap());
    (settings, creds)
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn a_renewed_creds_file_is_read_and_a_refusal_is_logged_once() {
    let (site, postgres) = (Site::new([A]), Postgres::new());
    let ((old_settings, old), (new_settings, new)) = (new_account(), new_account());
    let mut nats =
        NatsServer::with("include account.conf", &[("account.conf", &old_settings)]).await;
    let settings = format!(
        "[store]\nurl = '{}'\n[cluster]\nnats = '{}'\ncredentials = 'own.creds'",
        postgres.url(),
        nats.url()
    );
    let mut replica = site.daemon(A, &settings);
    replica.write("own.creds", old);
    replica.start().await;

    nats.kill().await;
    nats.write("account.conf", &new_settings);
    nats.start().await;
    until("it has been refused several times", async || {
        nats.log().matches("authentication error").count() >= 4
    })
    .await;
    let log = replica.log();
    let refusals = log.lines().filter(|line| {
        line.contains("cannot connect to NATS") && line.contains("authorization violation")
    });
    assert_eq!(refusals.count(), 1, "{log}");
    assert_eq!(replica.http("GET", "/readyz", "").await.0, 503);

    replica.write("own.creds", new);
    until("it is ready", async || {
        replica.http("GET", "/readyz", "").await.0 == 200
    })
    .await;
}
