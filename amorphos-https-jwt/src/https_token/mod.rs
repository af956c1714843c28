//! `https-token`: a token goes only to the name that it is for, so whoever shows it is that host.

mod callback;
mod waiting;

use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{ConnectionInfo, HostName, Version};
use amorphos_host::connection::{ConnectionProtocol, Gateway, Link, Poster, Refusal, async_trait};
use amorphos_host::{Error, ErrorKind};
use axum::Router;
use axum::body::Body;
use axum::http::StatusCode;
use axum::routing::post;
use serde_json::json;

use crate::body;
use crate::link::{Grant, Login, PostingLink};
use crate::packet_path::{self, Envelope};
use callback::Callbacks;
use waiting::Waiting;

/// Long enough for the other host to fetch our information and call back.
const GRANT_PATIENCE: Duration = Duration::from_secs(6);

/// The connection protocol `https-token` 0.0.0 and 0.1.0, from the first implementation of Amorphos:
/// a host asks for a token, and gets it by a call back to the name that it claims. It needs no keys.
pub struct HttpsToken {
    prefix: String,
    waiting: Arc<Waiting>,
    callbacks: Arc<Callbacks>,
}

impl HttpsToken {
    /// Serves at `/https-token/request`, `/https-token/grant` and `/https-token/packet`.
    pub fn new() -> Self {
        Self::under("")
    }

    /// Serves those paths under `prefix`, such as `/federation`.
    pub fn under(prefix: &str) -> Self {
        Self {
            prefix: crate::path(prefix, "https-token"),
            waiting: Arc::default(),
            callbacks: Arc::new(Callbacks::new()),
        }
    }

    fn path(&self, name: &str) -> String {
        crate::path(&self.prefix, name)
    }
}

impl Default for HttpsToken {
    fn default() -> Self {
        Self::new()
    }
}

#[async_trait]
impl ConnectionProtocol for HttpsToken {
    fn name(&self) -> &str {
        "https-token"
    }

    fn describe(&self, _: &Gateway) -> Vec<ConnectionInfo> {
        let entry = |minor| {
            ConnectionInfo::new(self.name(), Version::new(0, minor, 0))
                .with_parameter("request-path", self.path("request"))
                .with_parameter("grant-path", self.path("grant"))
                .with_parameter("packet-path", self.path("packet"))
        };
        // One protocol, which goes by two numbers.
        vec![entry(0), entry(1)]
    }

    fn routes(&self, gateway: Gateway) -> Router {
        let (callbacks, asked) = (Arc::clone(&self.callbacks), gateway.clone());
        let request = post(async move |body: Body| {
            // The reply is the same whatever happens, so it tells a stranger nothing.
            match body::json(&asked, body, r#"{"host": …, "state": …}"#).await {
                Ok(request) => callbacks.start(&asked, request),
                Err(refusal) => tracing::debug!(%refusal, "ignored a request for a token"),
            }
            StatusCode::NO_CONTENT
        });
        let (waiting, granted) = (Arc::clone(&self.waiting), gateway.clone());
        let grant = post(async move |body: Body| {
            let shape = r#"{"host": …, "token": …, "expires": …, "state": …}"#;
            match waiting
                .fulfil(granted.host(), body::json(&granted, body, shape).await?)
                .await?
            {
                true => Ok(StatusCode::NO_CONTENT),
                false => Err(Refusal::forbidden(
                    "no token with that state is awaited from that host",
                )),
            }
        });
        Router::new()
            .route(&self.path("request"), request)
            .route(&self.path("grant"), grant)
            .route(
                &self.path("packet"),
                packet_path::route(gateway, Envelope::Wrapped),
            )
    }

    fn start(&self, gateway: Gateway) {
        self.waiting.listen_to_replicas(gateway.host());
    }

    async fn connect(
        &self,
        gateway: Gateway,
        peer: HostName,
        offer: ConnectionInfo,
    ) -> Result<Box<dyn Link>, Error> {
        let login = ByCallback {
            path: gateway.path(&peer, &offer, "request-path")?,
            waiting: Arc::clone(&self.waiting),
        };
        let path = gateway.path(&peer, &offer, "packet-path")?;
        PostingLink::open(gateway, peer, path, Envelope::Wrapped, login).await
    }
}

struct ByCallback {
    path: String,
    waiting: Arc<Waiting>,
}

#[async_trait]
impl Login for ByCallback {
    async fn log_in(
        &self,
        gateway: &Gateway,
        poster: &Poster,
        peer: &HostName,
    ) -> Result<Grant, Error> {
        let host = gateway.host();
        host.replicas().check()?;
        // Before asking, since the grant may come sooner than the reply.
        let mut expected = self.waiting.expect(host, peer);
        let body = json!({"host": host.name(), "state": expected.key()}).to_string();
        poster.post(&self.path, None, body).await?.accepted(peer)?;
        tokio::time::timeout(GRANT_PATIENCE, expected.value())
            .await
            .ok()
            .flatten()
            .ok_or_else(|| {
                Error::new(
                    ErrorKind::Refused,
                    format!("{peer} did not call back with a token within {GRANT_PATIENCE:?}"),
                )
                .with_advice(
                    "the other host must allow this one, and be able to reach it by its name",
                )
            })
    }
}

impl std::fmt::Debug for HttpsToken {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("HttpsToken").finish_non_exhaustive()
    }
}
