//! Federation for Rust. Write an async function, and any other host on the internet can call it,
//! knowing only a domain name: no shared secret, no broker, and the function knows for certain which
//! host is calling.
//!
//! ```
//! use amorphos::testing::Network;
//! use amorphos::{Context, Failure, Protocol, Service};
//! use serde::{Deserialize, Serialize};
//!
//! #[derive(Serialize, Deserialize)]
//! struct Greeting {
//!     text: String,
//! }
//!
//! async fn greet(cx: Context, _: ()) -> Result<Greeting, Failure> {
//!     Ok(Greeting { text: format!("hello, {}", cx.sender().host()) })
//! }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let hello = Protocol::new("hello", "1.0.0").service(Service::new("door").action("greet", greet));
//!
//! // Two hosts with no sockets. A real one starts from `amorphos::builder`.
//! let network = Network::new();
//! let a = network.start("a.example", []).await?;
//! network.start("b.example", [hello]).await?;
//!
//! let greeting: Greeting = a.call("b.example/hello/door/greet", &()).await?;
//! assert_eq!(greeting.text, "hello, a.example");
//! # Ok(()) }
//! ```
//!
//! | to | see |
//! | --- | --- |
//! | start a host | [`builder`], [`Config`], and [`dev`] for certificates on your own machine |
//! | handle requests | [`Protocol`], [`Service`], [`Context`], [`Action`], [`guard`], [`middleware`] |
//! | make requests | [`Host::call`], [`Host::notify`], [`Host::send`] |
//! | answer with many items, as they come | [`streams`], [`Service::streaming_action`], [`Host::stream`] |
//! | do things exactly once | [`Service::durable_action`], [`store`], [`outbox`] |
//! | publish once, for every host that follows | [`feeds`], [`Host::publish`], [`Host::follow`] |
//! | pass files of any size | [`files`], [`Host::files`] |
//! | say something that any host can check | [`statements`], [`Host::sign`], [`Host::verify`] |
//! | test | [`testing`] |
//! | add a connection protocol | [`connection`] |
//!
//! | cargo feature | |
//! | --- | --- |
//! | `dev`, on by default | The module of that name. |
//! | `postgres`, `nats` | One host on several machines. |
//! | `s3` | Keeps [files] in S3. |
//! | `acme` | A certificate that the host orders and renews by itself. |
//! | `telemetry` | [Traces](telemetry) that cross hosts. |
//!
//! What this documentation shows keeps working in every later release. Only the cargo features named
//! `unstable-…`, here and in the other crates, may change.

#[cfg(feature = "dev")]
pub mod dev;
pub mod testing;

pub use amorphos_core::{
    Address, Failure, HostInfo, HostList, HostName, HostPattern, NameError, Payload, Request,
    Sender, Subprotocol, Version,
};
pub use amorphos_host::{
    Action, ActionName, Addressed, Builder, Call, Config, Context, Destination, Error, ErrorKind,
    Event, Feed, Host, Limits, Protocol, Retransmission, Service, StartError, Target, blocks,
    cluster, describe, feeds, files, guard, inspect, middleware, move_to_postgres, net, outbox,
    statements, stats, streams, telemetry, trace,
};

pub use amorphos_store as store;
/// Version 1. To derive through this path, add `#[schemars(crate = "amorphos::schemars")]`.
pub use schemars;

/// The parts of host information and packets that most applications never name.
pub mod wire {
    pub use amorphos_core::{
        Answer, ConnectionInfo, DropReason, HostInfoError, Packet, PacketError, PacketLimits,
        ProtocolInfo, Received, compatible,
    };
}

/// Connection protocols: the three standard ones, and what one of your own implements.
///
/// A [`ConnectionProtocol`](connection::ConnectionProtocol) authenticates the other host and moves
/// packets. The host does the rest for all of them alike: choosing among them, falling back,
/// redialling, batching, sender validation and limits.
pub mod connection {
    pub use amorphos_host::connection::*;
    pub use amorphos_https_jwt::{HttpsJwt, HttpsToken};
    pub use amorphos_ws::PhoenixChannel;
}

/// Begins a host that offers `phoenix-channel`, `https-jwt` and `https-token`, in that order.
///
/// ```no_run
/// use amorphos::Config;
/// use amorphos::net::Pem;
///
/// # async fn example(blog: amorphos::Protocol) -> Result<(), Box<dyn std::error::Error>> {
/// let config = Config::new("a.example".parse()?)
///     .listen("0.0.0.0:443".parse()?)
///     .certificate(Pem::file("fullchain.pem"), Pem::file("privkey.pem"))
///     .data_dir("data");
/// let host = amorphos::builder(config).protocol(blog).start().await?;
/// host.run().await?;
/// # Ok(()) }
/// ```
pub fn builder(config: Config) -> Builder {
    Builder::new(config)
        .connection(connection::PhoenixChannel::new())
        .connection(connection::HttpsJwt::new())
        .connection(connection::HttpsToken::new())
}
