//! What other programs rely on: the schema, and that a JWT library and the host information are enough.

use std::time::Duration;

use amorphos::statements::Statement;
use amorphos::testing::Network;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::Command;

use super::{POST, keys_of, sign};
use crate::support::daemon::Output;
use crate::support::federation::{Federation, Over};
use crate::support::schemas::assert_fits;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

#[tokio::test]
async fn statements_and_keys_are_as_their_schema_says() {
    let a = Network::new().start("a.example", []).await.unwrap();
    let hour = Duration::from_secs(3600);
    sign(&a).await;
    a.rotate_keys(hour).await.unwrap();
    let statement = a
        .sign(POST, &())
        .for_host(a.name())
        .expires_in(hour)
        .await
        .unwrap();
    for (definition, part) in ["header", "claims"]
        .iter()
        .zip(statement.as_str().split('.'))
    {
        let part = serde_json::from_slice(&BASE64.decode(part).unwrap()).unwrap();
        assert_fits("statements", definition, &part);
    }
    assert_fits("statements", "keys", &json!(keys_of(&a)));
    assert_fits("core", "service-protocol", &json!(a.info().protocols()[0]));
}

#[tokio::test]
#[ignore = "needs Node, `npm ci` in amorphos/examples/javascript, and pyjwt[crypto] in target/python"]
async fn jose_and_pyjwt_check_a_statement_from_the_published_keys_alone() {
    let (hosts, folder) = (Federation::new(Over::Any), TempDir::new().unwrap());
    let authority = folder.path().join("ca.pem");
    std::fs::write(&authority, hosts.loopback.authority().certificate()).unwrap();
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let name = listener.local_addr().unwrap().to_string();
    let a = hosts
        .start_with(hosts.config(&name).listener(listener), [])
        .await;

    let (payload, hour) = (json!({"text": "héllo 🦀"}), Duration::from_secs(3600));
    let retired = a.sign(POST, &payload).expires_in(hour).await.unwrap();
    a.rotate_keys(hour).await.unwrap();
    let withdrawn = sign(&a).await;
    a.rotate_keys(Duration::ZERO).await.unwrap();
    let (current, other) = (a.sign(POST, &payload).await.unwrap(), sign(&a).await);
    let signed = current.as_str().rsplit_once('.').unwrap().0;
    let signature = other.as_str().rsplit_once('.').unwrap().1;
    let forged: Statement = format!("{signed}.{signature}").into();

    let python = format!("{ROOT}/target/python/bin/python");
    for (program, script) in [
        ("node", "javascript/verify.js"),
        (&python, "python/verify.py"),
    ] {
        let run = async |kind: &str, statement: &str| {
            let mut command = Command::new(program);
            command.arg(format!("{ROOT}/amorphos/examples/{script}"));
            command.args([&name, kind, statement]).env("no_proxy", "*");
            command
                .env("NODE_EXTRA_CA_CERTS", &authority)
                .env("SSL_CERT_FILE", &authority);
            let piped = std::process::Stdio::piped;
            command.stdin(piped()).stdout(piped()).stderr(piped());
            Output::of(command, b"").await
        };
        for statement in [&retired, &current] {
            let output = run(POST, statement.as_str()).await;
            assert_eq!(serde_json::from_str::<Value>(output.ok()).unwrap(), payload);
        }
        run("blog/like", current.as_str())
            .await
            .fails(&["another type"]);
        run(POST, withdrawn.as_str())
            .await
            .fails(&["does not publish"]);
        run(POST, forged.as_str())
            .await
            .fails(&["ignature verification failed"]);
    }
}
