//! The dialling side, from the upgrade to the join.

use std::time::Duration;

use amorphos_core::{ConnectionInfo, HostName};
use amorphos_host::connection::Gateway;
use amorphos_host::{Error, ErrorKind};
use serde_json::json;
use tokio_tungstenite::{client_async_with_config, tungstenite};

use crate::channel::{Channel, Role};
use crate::frame::Frame;
use crate::socket::{self, End, Socket, Transport};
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

    let url = format!(
        "wss://{peer}{path}{}vsn=2.0.0",
        if path.contains('?') { '&' } else { '?' }
    );
    let (transport, config) = (
        Transport::new(gateway.dial(peer).await?),
        socket::config(gateway.host().limits()),
    );
    let (stream, _) = client_async_with_config(url, transport, Some(config))
        .await
        .map_err(|error| not_upgraded(peer, &error))?;
    let socket = Socket::new(stream);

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

fn not_upgraded(peer: &HostName, error: &tungstenite::Error) -> Error {
    let message = format!("{peer} did not upgrade to a WebSocket: {error}");
    Error::new(ErrorKind::Unreachable, message).with_advice(match error {
        tungstenite::Error::Http(response) if response.status().is_server_error() => {
            "check that the host behind the proxy is running"
        }
        _ => {
            "a proxy in front blocks upgrades: have it pass the headers Upgrade and Connection, over \
             HTTP/1.1; until then peers fall back to a slower protocol"
        }
    })
}
