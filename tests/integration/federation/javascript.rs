//! The example peer in JavaScript, which uses the official `phoenix` client.

use std::process::Stdio;
use std::time::Duration;

use amorphos::HostList;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::support::daemon::Port;
use crate::support::federation::{Federation, Over, name};
use crate::support::wait::until;

#[tokio::test]
#[ignore = "needs Node, and `npm ci` in amorphos/examples/javascript"]
async fn the_phoenix_client_joins_calls_is_called_back_and_stays_joined() {
    let (hosts, folder) = (Federation::new(Over::Any), TempDir::new().unwrap());
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let ours = format!("127.0.0.1:{}", listener.local_addr().unwrap().port());
    let host = hosts
        .start_with(
            hosts.config(&ours).listener(listener),
            [amorphos_status::protocol()],
        )
        .await;
    let port = Port::reserve();
    let theirs = port.address().to_string();
    let (authority, issued) = (
        hosts.loopback.authority(),
        hosts.loopback.authority().issue(&name(&theirs)).unwrap(),
    );
    for (file, text) in [
        ("ca.pem", authority.certificate()),
        ("cert.pem", &issued.certificate),
        ("key.pem", &issued.key),
    ] {
        std::fs::write(folder.path().join(file), text).unwrap();
    }

    let script = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../amorphos/examples/javascript/peer.js"
    );
    let mut node = Command::new("node");
    node.args([script, &theirs, &ours, "--heartbeat-ms", "1000"])
        .current_dir(folder.path());
    let mut node = node
        .env("NODE_EXTRA_CA_CERTS", "ca.pem")
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(node.stdout.take().unwrap()).lines();
    let mut line = async || {
        tokio::time::timeout(Duration::from_secs(90), lines.next_line())
            .await
            .unwrap()
            .unwrap()
            .unwrap()
    };
    assert_eq!(line().await, format!("joined remotes:{theirs}"));
    assert_eq!(line().await, r#"ping answered: {"from":"JavaScript"}"#);

    // The client drops its socket when a heartbeat goes unanswered, and a link's age starts anew.
    let joined = tokio::time::Instant::now();
    until("several heartbeats have passed", async || {
        joined.elapsed() > Duration::from_millis(3500)
    })
    .await;
    let greeting: Value = host
        .call(format!("{theirs}/hello/door/greet"), &())
        .await
        .unwrap();
    assert_eq!(greeting, json!({"text": format!("hello, {ours}")}));
    let [link] = &host.peers()[0].links[..] else {
        panic!()
    };
    assert!(!link.dialled && link.age > Duration::from_millis(3500));

    // Its first assertion is spent, so it needs another to come back.
    host.set_lists(HostList::none(), HostList::none());
    until("its socket is closed", async || {
        host.peers()[0].links.is_empty()
    })
    .await;
    host.set_lists(HostList::all(), HostList::none());
    assert_eq!(line().await, format!("joined remotes:{theirs}"));
}
