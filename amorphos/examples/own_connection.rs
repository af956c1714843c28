//! A connection protocol of one's own: each packet is posted with a fresh assertion.
//!
//! It only has to authenticate and to move packets. The host does discovery, batching, redialling,
//! sender validation and limits, and falls back to the next protocol for peers that lack this one.

use amorphos::connection::{ConnectionProtocol, Gateway, Link, Refusal, async_trait};
use amorphos::dev::Loopback;
use amorphos::wire::{ConnectionInfo, Packet};
use amorphos::{Context, Error, HostName, Protocol, Service, Version};
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;
use serde_json::{Value, json};

struct SignedPost;

#[async_trait]
impl ConnectionProtocol for SignedPost {
    fn name(&self) -> &str {
        "signed-post"
    }

    fn describe(&self, gateway: &Gateway) -> Vec<ConnectionInfo> {
        let entry = ConnectionInfo::new(self.name(), Version::new(1, 0, 0));
        vec![
            entry
                .with_parameter("path", "/signed-post")
                .with_parameter("keys", gateway.keys()),
        ]
    }

    fn routes(&self, gateway: Gateway) -> axum::Router {
        axum::Router::new()
            .route("/signed-post", post(receive))
            .with_state(gateway)
    }

    async fn connect(
        &self,
        gateway: Gateway,
        peer: HostName,
        offer: ConnectionInfo,
    ) -> Result<Box<dyn Link>, Error> {
        let path = gateway.path(&peer, &offer, "path")?;
        Ok(Box::new(Poster {
            gateway,
            peer,
            path,
        }))
    }
}

async fn receive(
    State(gateway): State<Gateway>,
    headers: HeaderMap,
    packet: String,
) -> Result<StatusCode, Refusal> {
    let assertion = headers
        .get("authorization")
        .and_then(|value| value.to_str().ok()?.strip_prefix("Bearer "));
    let proof = gateway
        .verify_assertion(assertion.unwrap_or_default())
        .await?;
    gateway.receive(&proof, &packet).await?;
    Ok(StatusCode::NO_CONTENT)
}

struct Poster {
    gateway: Gateway,
    peer: HostName,
    path: String,
}

#[async_trait]
impl Link for Poster {
    async fn send(&self, packet: Packet) -> Result<(), Error> {
        let Self {
            gateway,
            peer,
            path,
        } = self;
        let reply = gateway
            .post(
                peer,
                path,
                Some(&gateway.assertion(peer)),
                packet.into_string(),
            )
            .await?;
        reply.accepted(peer).map(drop)
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let loopback = Loopback::new(["a.example", "b.example"])?;
    let mut hosts = Vec::new();
    for name in ["a.example", "b.example"] {
        let door = Service::new("door").action("greet", async |cx: Context, (): ()| {
            Ok(json!({"hello": cx.sender().host()}))
        });
        let config = loopback
            .config(name)?
            .connections(["signed-post", "https-jwt"]);
        let builder = amorphos::builder(config).connection(SignedPost);
        hosts.push(
            builder
                .protocol(Protocol::new("hello", "1.0.0").service(door))
                .start()
                .await?,
        );
    }
    let greeting: Value = hosts[0].call("b.example/hello/door/greet", &()).await?;
    println!("{greeting}, over {}", hosts[0].peers()[0].links[0].protocol);
    Ok(())
}
