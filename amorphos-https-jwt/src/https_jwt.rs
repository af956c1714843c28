//! `https-jwt`: a token is granted only for an assertion that checks out.

use amorphos_core::{ConnectionInfo, HostName, Version};
use amorphos_host::connection::{ConnectionProtocol, Gateway, Link, Poster, Refusal, async_trait};
use amorphos_host::{Error, ErrorKind};
use axum::body::Body;
use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::body;
use crate::link::{Grant, Login, PostingLink};
use crate::packet_path::{self, Envelope};

/// The connection protocol `https-jwt` 1.0.0: a host trades a signed assertion for a token, and
/// posts packets with that.
#[derive(Clone, Debug)]
pub struct HttpsJwt {
    authenticate_path: String,
    connect_path: String,
}

impl HttpsJwt {
    /// Serves at `/authenticate` and `/connect`.
    pub fn new() -> Self {
        Self::under("")
    }

    /// Serves under `prefix`, such as `/federation`, for an application that has those paths itself.
    pub fn under(prefix: &str) -> Self {
        Self {
            authenticate_path: crate::path(prefix, "authenticate"),
            connect_path: crate::path(prefix, "connect"),
        }
    }
}

impl Default for HttpsJwt {
    fn default() -> Self {
        Self::new()
    }
}

#[async_trait]
impl ConnectionProtocol for HttpsJwt {
    fn name(&self) -> &str {
        "https-jwt"
    }

    fn describe(&self, gateway: &Gateway) -> Vec<ConnectionInfo> {
        let entry = ConnectionInfo::new(self.name(), Version::new(1, 0, 0))
            .with_parameter("authenticate-path", self.authenticate_path.as_str())
            .with_parameter("connect-path", self.connect_path.as_str())
            .with_parameter("keys", gateway.keys());
        vec![entry]
    }

    fn routes(&self, gateway: Gateway) -> Router {
        Router::new()
            .route(
                &self.authenticate_path,
                post(authenticate).with_state(gateway.clone()),
            )
            .route(
                &self.connect_path,
                packet_path::route(gateway, Envelope::Bare),
            )
    }

    async fn connect(
        &self,
        gateway: Gateway,
        peer: HostName,
        offer: ConnectionInfo,
    ) -> Result<Box<dyn Link>, Error> {
        let login = ByAssertion {
            path: gateway.path(&peer, &offer, "authenticate-path")?,
        };
        let path = gateway.path(&peer, &offer, "connect-path")?;
        PostingLink::open(gateway, peer, path, Envelope::Bare, login).await
    }
}

async fn authenticate(State(gateway): State<Gateway>, body: Body) -> Result<Json<Value>, Refusal> {
    #[derive(Deserialize)]
    struct Credentials {
        assertion: String,
    }
    let Credentials { assertion } = body::json(&gateway, body, r#"{"assertion": "…"}"#).await?;
    let token = gateway.issue_token(&gateway.verify_assertion(&assertion).await?);
    Ok(Json(
        json!({"token": token.token, "expires": token.expires}),
    ))
}

struct ByAssertion {
    path: String,
}

#[async_trait]
impl Login for ByAssertion {
    async fn log_in(
        &self,
        gateway: &Gateway,
        poster: &Poster,
        peer: &HostName,
    ) -> Result<Grant, Error> {
        let body = json!({"assertion": gateway.assertion(peer)}).to_string();
        let reply = poster.post(&self.path, None, body).await?.accepted(peer)?;
        serde_json::from_slice(reply.body()).map_err(|_| {
            Error::new(
                ErrorKind::Refused,
                format!("{peer} took our assertion, but its reply holds no token"),
            )
        })
    }
}
