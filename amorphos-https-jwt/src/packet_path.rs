//! The route that takes packets, for both protocols.

use std::collections::HashMap;
use std::sync::Arc;

use amorphos_core::{HostName, Packet, PacketError};
use amorphos_host::connection::{Gateway, Refusal};
use axum::body::{Body, BodyDataStream};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::{MethodRouter, post};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::body;

/// How many packets of the largest size may be half-read at once, from one host and from all.
const ARRIVING_PER_HOST: usize = 16;
const ARRIVING: usize = 64;
/// A body this small is always taken, so that slow senders of large ones cannot shut others out.
const SMALL_BYTES: usize = 16 << 10;

/// The header by which a sender says that it reads answers in the reply.
pub(crate) const WANTS_ANSWERS: (&str, &str) = ("prefer", "return=representation");

/// How a packet is laid in a request's body.
#[derive(Clone, Copy)]
pub(crate) enum Envelope {
    Bare,
    /// `{"packet": PACKET}`
    Wrapped,
}

impl Envelope {
    pub(crate) fn wrap(self, packet: Packet) -> String {
        match self {
            Self::Bare => packet.into_string(),
            Self::Wrapped => [r#"{"packet":"#, packet.as_str(), "}"].concat(),
        }
    }

    /// Whether answers may come in the reply to a post. `https-token` is not ours to extend.
    pub(crate) fn has_replies(self) -> bool {
        matches!(self, Self::Bare)
    }

    fn open(self, body: &str) -> Result<&str, Refusal> {
        #[derive(Deserialize)]
        struct Wrapped<'a> {
            #[serde(borrow)]
            packet: &'a RawValue,
        }
        match self {
            Self::Bare => Ok(body),
            Self::Wrapped => serde_json::from_str(body)
                .map(|wrapped: Wrapped<'_>| wrapped.packet.get())
                .map_err(|error| {
                    Refusal::bad_request(format!(r#"the body must be {{"packet": …}}: {error}"#))
                }),
        }
    }

    /// Room for the envelope, with some white space.
    fn bytes(self) -> usize {
        match self {
            Self::Bare => 0,
            Self::Wrapped => 64,
        }
    }
}

struct PacketPath {
    gateway: Gateway,
    envelope: Envelope,
    /// The bytes of half-read bodies: in all, and by host.
    arriving: Mutex<(usize, HashMap<HostName, usize>)>,
}

pub(crate) fn route(gateway: Gateway, envelope: Envelope) -> MethodRouter {
    let path = Arc::new(PacketPath {
        gateway,
        envelope,
        arriving: Mutex::default(),
    });
    post(async move |headers: HeaderMap, body: Body| {
        let mut body = body.into_data_stream();
        let outcome = path.receive(&headers, &mut body).await;
        if outcome.is_err() {
            body::discard(body).await;
        }
        outcome.map(|answers| match answers {
            Some(answers) => (
                [(header::CONTENT_TYPE, "application/json")],
                answers.into_string(),
            )
                .into_response(),
            None => StatusCode::NO_CONTENT.into_response(),
        })
    })
}

impl PacketPath {
    async fn receive(
        &self,
        headers: &HeaderMap,
        body: &mut BodyDataStream,
    ) -> Result<Option<Packet>, Refusal> {
        let token = bearer(headers).ok_or_else(|| {
            Refusal::unauthorized(
                "the header Authorization: Bearer did not arrive; a proxy may have dropped it",
            )
        })?;
        let proof = self.gateway.verify_token(token).await?;
        let mut arrival = Arrival {
            path: self,
            host: proof.host(),
            bytes: 0,
        };
        let time = self.gateway.host().limits().write_timeout;
        let text = body::read(body, ("write-timeout", time), |size| arrival.grow(size)).await?;
        let (packet, (name, value)) = (self.envelope.open(&text)?, WANTS_ANSWERS);
        if self.envelope.has_replies() && headers.get(name).is_some_and(|given| given == value) {
            return self.gateway.receive_with_reply(&proof, packet).await;
        }
        self.gateway.receive(&proof, packet).await.map(|()| None)
    }
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers
        .get(header::AUTHORIZATION)?
        .to_str()
        .ok()?
        .split_once(' ')?;
    scheme
        .eq_ignore_ascii_case("bearer")
        .then_some(token.trim())
}

/// One body's share of what is half-read.
struct Arrival<'a> {
    path: &'a PacketPath,
    host: &'a HostName,
    bytes: usize,
}

impl Arrival<'_> {
    fn grow(&mut self, size: usize) -> Result<(), Refusal> {
        let limit = self.path.gateway.host().limits().packet.packet_bytes;
        if size > limit.saturating_add(self.path.envelope.bytes()) {
            return Err(PacketError::TooManyBytes(limit).into());
        }
        if size <= SMALL_BYTES {
            return Ok(());
        }
        let (total, by_host) = &mut *self.path.arriving.lock();
        let (own, more) = (
            by_host.entry(self.host.clone()).or_default(),
            size - self.bytes,
        );
        (*own, *total, self.bytes) = (*own + more, *total + more, size);
        // The last quarter is kept for hosts that are sending one packet's worth.
        let most = if *own <= limit {
            ARRIVING
        } else {
            ARRIVING - ARRIVING / 4
        };
        if *own > limit.saturating_mul(ARRIVING_PER_HOST) || *total > limit.saturating_mul(most) {
            return Err(Refusal::overloaded(format!(
                "too much is arriving at once: {ARRIVING_PER_HOST} times packet-bytes from one host, or {ARRIVING} times from all"
            )));
        }
        Ok(())
    }
}

impl Drop for Arrival<'_> {
    fn drop(&mut self) {
        if self.bytes == 0 {
            return;
        }
        let (total, by_host) = &mut *self.path.arriving.lock();
        *total -= self.bytes;
        let left = by_host.remove(self.host).map_or(0, |own| own - self.bytes);
        if left > 0 {
            by_host.insert(self.host.clone(), left);
        }
    }
}
