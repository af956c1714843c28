//! The accepting side, from the upgrade to the join.

use std::sync::Arc;

use amorphos_host::connection::{Gateway, Proof, Refusal};
use amorphos_host::net::PendingHandshakes;
use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::time::{Instant, timeout_at};
use tokio_tungstenite::tungstenite::Utf8Bytes;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::Role as Side;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;

use crate::channel::{Channel, Role};
use crate::frame::Frame;
use crate::socket::{End, Socket};
use crate::topic;

pub(crate) struct Server {
    gateway: Gateway,
    template: String,
    handshakes: PendingHandshakes,
}

pub(crate) fn route(gateway: Gateway, template: String) -> MethodRouter {
    let handshakes = PendingHandshakes::new(gateway.host().limits().connections.div_ceil(8));
    let server = Arc::new(Server {
        gateway,
        template,
        handshakes,
    });
    get(async move |request: Request| server.upgrade(request))
}

impl Server {
    /// Done here and not by axum's extractor, so that both ends of a channel have one socket type,
    /// and what a stranger sends can be bounded beneath it.
    fn upgrade(self: &Arc<Self>, mut request: Request) -> Result<Response, Refusal> {
        let mut query = request.uri().query().unwrap_or_default().split('&');
        if query.find_map(|pair| pair.strip_prefix("vsn=")) != Some("2.0.0") {
            return Err(Refusal::bad_request(
                "only version 2 of Phoenix Channels is spoken here: ask with ?vsn=2.0.0",
            ));
        }
        let upgrade = request.extensions_mut().remove::<OnUpgrade>();
        let headers = request.headers();
        let has = |name, word: &str| {
            let values = headers
                .get_all(name)
                .into_iter()
                .filter_map(|value| value.to_str().ok());
            values
                .flat_map(|value| value.split(','))
                .any(|given| given.trim().eq_ignore_ascii_case(word))
        };
        let asked = has(header::CONNECTION, "upgrade")
            && has(header::UPGRADE, "websocket")
            && has(header::SEC_WEBSOCKET_VERSION, "13");
        let (true, Some(key), Some(upgrade)) =
            (asked, headers.get(header::SEC_WEBSOCKET_KEY), upgrade)
        else {
            return Err(Refusal::bad_request(
                "this is not a WebSocket upgrade; a proxy must pass the headers Upgrade and Connection",
            ));
        };
        let server = Arc::clone(self);
        self.gateway.host().spawn(async move {
            let Ok(upgraded) = upgrade.await else { return };
            let limits = server.gateway.host().limits();
            let socket = Socket::new(TokioIo::new(upgraded), Side::Server, limits).await;
            server.await_join(socket, Vec::new(), None);
        });
        let headers = [
            (header::CONNECTION, "upgrade".to_owned()),
            (header::UPGRADE, "websocket".to_owned()),
            (
                header::SEC_WEBSOCKET_ACCEPT,
                derive_accept_key(key.as_bytes()),
            ),
        ];
        Ok((StatusCode::SWITCHING_PROTOCOLS, headers).into_response())
    }

    /// Serves a socket until it joins, after writing `first_frames` and reading `pending`.
    pub(crate) fn await_join(
        self: &Arc<Self>,
        socket: Socket,
        first_frames: Vec<String>,
        pending: Option<Utf8Bytes>,
    ) {
        let (server, handshake) = (Arc::clone(self), self.handshakes.enter());
        socket.set_joined(false);
        self.gateway.host().spawn(async move {
            let end = tokio::select! {
                outcome = server.converse(&socket, first_frames, pending) => outcome.err(),
                () = handshake.evicted() => return,
            };
            if let Some(end) = end {
                socket.finish(Vec::new(), &end).await;
            }
        });
    }

    async fn converse(
        self: &Arc<Self>,
        socket: &Socket,
        mut replies: Vec<String>,
        mut pending: Option<Utf8Bytes>,
    ) -> Result<(), End> {
        let limit = self.gateway.host().limits().handshake_timeout;
        let deadline = Instant::now() + limit;
        loop {
            let next = async {
                for reply in replies.drain(..) {
                    socket
                        .write(reply)
                        .await
                        .map_err(|error| End::Broken(error.to_string()))?;
                }
                match pending.take() {
                    // A timeout lets through what is ready, as frames sent ahead always are.
                    _ if Instant::now() >= deadline => std::future::pending().await,
                    Some(text) => Ok(Some(text)),
                    None => socket.read().await,
                }
            };
            let late = |_| {
                Err(End::Fault(
                    CloseCode::Policy,
                    format!("no join within the limit handshake-timeout of {limit:?}"),
                ))
            };
            let Some(text) = timeout_at(deadline, next).await.unwrap_or_else(late)? else {
                continue;
            };
            let frame = Frame::decode(&text)?;
            let payload = frame.value()?;
            if frame.event != "phx_join" {
                replies.extend(frame.reply_unjoined());
                continue;
            }
            let joined = match self
                .authenticate(&frame, payload["assertion"].as_str())
                .await
            {
                Ok(proof) => self.join(socket, &frame, proof).await,
                Err(refusal) => Err(refusal),
            };
            match joined {
                Ok(()) => return Ok(()),
                Err(refusal) => replies.push(frame.error(refusal.code(), refusal.reason())),
            }
        }
    }

    async fn authenticate(
        &self,
        join: &Frame<'_>,
        assertion: Option<&str>,
    ) -> Result<Proof, Refusal> {
        let assertion = assertion.ok_or_else(|| {
            Refusal::unauthorized(r#"a join's payload must be {"assertion": "…"}"#)
        })?;
        let proof = self.gateway.verify_assertion(assertion).await?;
        if !topic::belongs_to(&self.template, &join.topic, proof.host()) {
            let (host, own) = (proof.host(), topic::of(&self.template, proof.host()));
            return Err(Refusal::unauthorized(format!(
                "the assertion is from {host}, whose topic is {own}"
            )));
        }
        Ok(proof)
    }

    async fn join(
        self: &Arc<Self>,
        socket: &Socket,
        join: &Frame<'_>,
        proof: Proof,
    ) -> Result<(), Refusal> {
        // Held from before the host has the link, so that no packet overtakes the reply.
        let mut writer = socket.writer().await;
        let server = Arc::clone(self);
        let await_join = move |socket, frames, pending| server.await_join(socket, frames, pending);
        let channel = Channel::new(socket.clone(), Role::Acceptor(Box::new(await_join)), join);
        self.gateway
            .attach(proof, Box::new(channel))
            .inspect_err(|_| socket.set_joined(false))?;
        _ = writer.write(join.ok()).await;
        Ok(())
    }
}
