//! What a browser needs of the WebSocket listener.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_tungstenite::client_async;
use tokio_tungstenite::tungstenite::Message;

use super::{Rig, settings};
use crate::support::bridge::{FRONT, LineClient, Setup, skip};

#[tokio::test]
async fn the_subprotocol_sabc_is_chosen_if_it_is_offered() {
    let rig = Rig::start(Setup::Engine, settings()).await;
    for (offered, chosen) in [
        (&["sabc"][..], Some("sabc")),
        (&["chat, sABC"], Some("sABC")),
        (&["chat", "sabc"], Some("sabc")),
        (&["chat"], None),
        (&[], None),
    ] {
        let mut client = LineClient::connect(rig.node(FRONT).listeners.addresses()[1]).await;
        let offer = |list| format!("Sec-WebSocket-Protocol: {list}\r\n");
        let offers: String = offered.iter().map(offer).collect();
        let upgrade = format!(
            "GET / HTTP/1.1\r\nHost: {FRONT}\r\nConnection: keep-alive, Upgrade\r\nUpgrade: websocket\r\n\
            Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n{offers}\r"
        );
        assert_eq!(
            client.ask(&upgrade).await,
            "HTTP/1.1 101 Switching Protocols"
        );
        let mut named = None;
        while let Some((name, value)) = client.line().await.unwrap().split_once(": ") {
            if name.eq_ignore_ascii_case("sec-websocket-protocol") {
                named = Some(value.to_owned());
            }
        }
        assert_eq!(named.as_deref(), chosen, "{offered:?}");
    }
}

#[tokio::test]
async fn a_quiet_client_is_pinged_every_30_seconds_or_sooner() {
    let rig = Rig::start(Setup::Engine, settings()).await;
    let stream = TcpStream::connect(rig.node(FRONT).listeners.addresses()[1]).await;
    let (mut socket, _) = client_async("ws://127.0.0.1/", stream.unwrap())
        .await
        .unwrap();
    socket
        .send(Message::text("CONNECT\n¶client-id::ada\n¶\0"))
        .await
        .unwrap();
    while !socket.next().await.unwrap().unwrap().is_text() {}
    for _ in 0..3 {
        skip(Duration::from_secs(20)).await;
        let next = timeout(Duration::from_secs(10), socket.next()).await;
        assert!(next.expect("no ping came").unwrap().unwrap().is_ping());
    }
}
