//! The route that takes packets, for both protocols.

use std::collections::HashMap;
use std::sync::Arc;

use amorphos_core::{HostName, Packet, PacketError};
use amorphos_host::connection::{Gateway, Refusal};
use axum::body::{Body, BodyDataStream};
use axum::http::{HeaderMap, StatusCode, header};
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
        outcome.map(|()| StatusCode::NO_CONTENT)
    })
}

impl PacketPath {
    async fn receive(&self, headers: &HeaderMap, body: &mut BodyDataStream) -> Result<(), Refusal> {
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
        self.gateway
            .receive(&proof, self.envelope.open(&text)?)
            .await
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
