//! Connections that say nothing, or never finish what they say.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use super::target::{Door, PATIENCE, Target};
use crate::support::bridge::LineClient;

/// More than the lobby of a bridge, or of the admin listener, holds.
const SILENT: usize = 540;
const SLOW: usize = 10;

/// Sends a byte now and then until the daemon closes the connection.
async fn dawdle(door: Door, client: LineClient) {
    let (mut reader, mut writer) = tokio::io::split(client.0);
    let drip = async {
        for byte in b"GET /".iter().chain([b'a'].iter().cycle()).take(1000) {
            _ = writer.write_all(&[*byte]).await;
            _ = writer.flush().await;
            sleep(Duration::from_millis(250)).await;
        }
    };
    let mut said = Vec::new();
    tokio::select! {
        _ = reader.read_to_end(&mut said) => {}
        _ = timeout(PATIENCE, drip) => panic!("{door:?} keeps a slow connection"),
    }
}

pub(super) async fn slow_and_silent_connections(target: &Target) {
    let (mut silent, mut slow) = (Vec::new(), Vec::new());
    for door in target.doors() {
        for _ in 0..SILENT {
            silent.push((door, target.socket(door).await));
        }
        for _ in 0..SLOW {
            slow.push(dawdle(door, target.open(door).await));
        }
    }
    tokio::join!(join_all(slow), target.serves_the_well_behaved());
    for (door, mut socket) in silent {
        let ended = timeout(PATIENCE, socket.read_to_end(&mut Vec::new())).await;
        assert!(ended.is_ok(), "{door:?} keeps a silent connection");
    }
}
