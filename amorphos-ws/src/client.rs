//! The dialling side, from the upgrade to the join.

use std::time::Duration;

use amorphos_core::{ConnectionInfo, HostName};
use amorphos_host::connection::Gateway;
use amorphos_host::net::{Reply, TlsStream};
use amorphos_host::{Error, ErrorKind};
use serde_json::json;
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::Role as Side;

use crate::channel::{Channel, Role};
use crate::frame::Frame;
use crate::socket::{End, Socket};
use crate::topic;

pub(crate) async fn join(
    gateway: &Gateway,
    peer: &HostName,
    offer: &ConnectionInfo,
    heartbeat: Duration,
) -> Result<Channel, Error> {
    let path = gateway.path(peer, offer, "websocket-path")?;
    let template = offer
        .parameter("topic-template")
        .and_then(|template| template.as_str());
    let template = template.ok_or_else(|| {
        Error::new(
            ErrorKind::BadHostInfo,
            format!("{peer}'s topic-template is missing"),
        )
    })?;

    let path = format!(
        "{path}{}vsn=2.0.0",
        if path.contains('?') { '&' } else { '?' }
    );
    let stream = upgrade(gateway, peer, &path).await?;
    let socket = Socket::new(stream, Side::Client, gateway.host().limits()).await;

    let payload = json!({"assertion": gateway.assertion(peer)}).to_string();
    let topic = topic::of(template, gateway.host().name()).into();
    let join = Frame {
        join_ref: Some("1".into()),
        reference: Some("1".into()),
        topic,
        event: "phx_join".into(),
        payload: &payload,
    };
    socket.write(join.encode()).await?;
    let reply = await_reply(&socket, &join)
        .await
        .map_err(|end| end.error())?;
    if reply["status"] != "ok" {
        let text = |name| reply["response"][name].as_str();
        return Err(Error::refused(
            peer,
            text("error-code").unwrap_or_default(),
            text("reason").unwrap_or("no reason given"),
        ));
    }
    Ok(Channel::new(socket, Role::Dialler { heartbeat }, &join))
}

async fn await_reply(socket: &Socket, join: &Frame<'_>) -> Result<serde_json::Value, End> {
    loop {
        let Some(text) = socket.read().await? else {
            continue;
        };
        let frame = Frame::decode(&text)?;
        if frame.event == "phx_reply" && frame.reference == join.reference {
            return Ok(frame.value()?);
        }
    }
}

/// Done here and not by the library, which reads the reply more strictly than RFC 6455 does.
async fn upgrade(gateway: &Gateway, peer: &HostName, path: &str) -> Result<TlsStream, Error> {
    let key = generate_key();
    let headers = [
        ("upgrade", "websocket"),
        ("sec-websocket-version", "13"),
        ("sec-websocket-key", &key),
    ];
    let (reply, stream) = gateway.upgrade(peer, path, &headers).await?;
    let Some(stream) = stream else {
        return Err(declined(peer, reply));
    };
    // Only a server that has read the request as a WebSocket's can give this.
    match reply.header("sec-websocket-accept") == Some(&derive_accept_key(key.as_bytes())) {
        true => Ok(stream),
        false => Err(not_upgraded(
            peer,
            "its Sec-WebSocket-Accept is wrong or missing",
        )),
    }
}

fn declined(peer: &HostName, reply: Reply) -> Error {
    let status = reply.status();
    let error = not_upgraded(peer, &format!("the status is {status}"));
    match reply.accepted(peer) {
        Err(busy) if busy.kind() == ErrorKind::Overloaded => busy,
        _ if status >= 500 => error.with_advice("check that the host behind the proxy is running"),
        // A web site says this, and so may a server that got the request without its upgrade.
        _ if matches!(status, 200..400 | 404 | 405 | 410) => error.with_advice(
            "either its websocket-path does not lead to the host, as when the host has no open port \
             or its web server does not pass that path on; or a proxy in front blocks upgrades: have \
             it pass the headers Upgrade and Connection, over HTTP/1.1",
        ),
        _ => error,
    }
}

fn not_upgraded(peer: &HostName, cause: &str) -> Error {
    let message = format!("{peer} did not upgrade to a WebSocket: {cause}");
    Error::new(ErrorKind::Unreachable, message).with_advice(
        "a proxy in front blocks upgrades: have it pass the headers Upgrade and Connection, over \
         HTTP/1.1; until then peers fall back to a slower protocol",
    )
}
