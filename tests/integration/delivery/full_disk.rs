//! A sender whose disk fills while its peer is down.

use amorphos::testing::Network;
use amorphos::{Config, ErrorKind};
use serde_json::json;
use tempfile::TempDir;

use crate::support::disk::SmallDisk;
use crate::support::federation::name;
use crate::support::lab::Lab;
use crate::support::wait::until;

#[tokio::test]
#[ignore = "needs root, to mount a tmpfs"]
async fn sends_are_refused_while_the_backlog_still_has_room_to_drain() {
    let (network, folder, lab) = (Network::new(), TempDir::new().unwrap(), Lab::new());
    let _disk = SmallDisk::at(folder.path(), 32);
    let config = Config::new(name("a.example")).data_dir(folder.path());
    let a = network.builder(config).start().await.unwrap();
    let payload = json!({"text": "x".repeat(50_000)});
    let send = || a.send("b.example/lab/bench/note", &payload);
    let mut stored = 0;
    let error = loop {
        match send().await {
            Ok(_) if stored < 1000 => stored += 1,
            outcome => break outcome.unwrap_err(),
        }
    };
    assert!(stored > 100, "{stored}");
    assert_eq!(
        (error.kind(), error.may_have_been_delivered()),
        (ErrorKind::Unavailable, false)
    );
    a.check_ready().await.unwrap_err();

    network.start("b.example", [lab.protocol()]).await.unwrap();
    until("the backlog has drained", async || {
        a.stats().sends_answered == stored
    })
    .await;
    until("there is room again", async || {
        a.check_ready().await.is_ok()
    })
    .await;
    send().await.unwrap();
}
