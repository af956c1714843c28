//! WebSockets to servers other than ours.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use amorphos::Host;
use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::Role;

use super::server::{Connection, info, serve};
use crate::support::federation::{Federation, Over};
use crate::support::wait::{found, until};

/// A Phoenix server behind a firewall that wants a `User-Agent`. It refuses every packet.
async fn converse(mut connection: Connection, refusal: &str, sockets: Arc<AtomicUsize>) {
    let request = connection.request().await.unwrap();
    if !request.headers.contains_key("user-agent") {
        return connection.reply(403, "", "").await;
    }
    let Some(key) = request.headers.get("sec-websocket-key") else {
        let parameters = json!({"websocket-path": "/socket", "topic-template": "t:{{host}}"});
        let info = info("phoenix-channel", "1.0.0", parameters);
        return connection.reply(200, "", &info).await;
    };
    let accept = derive_accept_key(key.as_bytes());
    // A ping comes in one piece with the head.
    let head = format!(
        "HTTP/1.1 101 X\r\nConnection: keep-alive, Upgrade\r\nUpgrade: WebSocket\r\n\
         Sec-WebSocket-Accept: {accept}\r\n\r\n"
    );
    let bytes = [head.as_bytes(), &[0x89, 1, b'!']].concat();
    tokio::io::AsyncWriteExt::write_all(&mut connection.0, &bytes)
        .await
        .unwrap();
    let mut socket = WebSocketStream::from_raw_socket(connection.0, Role::Server, None).await;
    while let Some(Ok(message)) = socket.next().await {
        let Message::Text(text) = message else {
            sockets.fetch_add(usize::from(message.is_pong()), Relaxed);
            continue;
        };
        let frame: Value = serde_json::from_str(&text).unwrap();
        let payload = match frame[3] == "packet" {
            true => json!({"status": "error", "response": {"reason": refusal}}),
            false => json!({"status": "ok", "response": {}}),
        };
        let reply = json!([frame[0], frame[1], frame[2], "phx_reply", payload]);
        _ = socket.send(Message::text(reply.to_string())).await;
    }
}

/// A host that has sent such a server a packet, and the count of its sockets.
async fn refused_with(refusal: &'static str) -> (Federation, Host, Arc<AtomicUsize>) {
    let (hosts, sockets) = (Federation::new(Over::Any), Arc::new(AtomicUsize::new(0)));
    let count = sockets.clone();
    serve(&hosts, "m.example", move |connection| {
        converse(connection, refusal, count.clone())
    })
    .await;
    let b = hosts.start("b.example", []).await;
    b.notify("m.example/lab/bench/echo", &()).unwrap();
    (hosts, b, sockets)
}

#[tokio::test]
async fn an_upgrade_has_a_user_agent_and_reads_connection_as_a_list() {
    let (_hosts, b, _) = refused_with("").await;
    let checks = b.inspect("m.example").await;
    assert!(
        checks.iter().all(|check| check.outcome.is_ok()),
        "{checks:?}"
    );
}

#[tokio::test]
async fn a_channel_that_the_server_has_forgotten_is_joined_again() {
    let (_hosts, _b, sockets) = refused_with("unmatched topic").await;
    until("it sockets again", async || sockets.load(Relaxed) == 2).await;
}

#[tokio::test]
async fn any_other_refusal_is_the_peers_last_error() {
    let (_hosts, b, _) = refused_with("over your quota").await;
    let error = found("it is known", async || b.peers().remove(0).last_error).await;
    assert_eq!(error.to_string(), "m.example refused: over your quota");
    assert_eq!(b.peers()[0].links.len(), 1);
}
