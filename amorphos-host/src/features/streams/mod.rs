//! Streams: answers that come as any number of items, in order, and then an end or a failure. See
//! `docs/streams.md`, and `spec/streams.md` for the protocol.
//!
//! [`Service::streaming_action`](crate::Service::streaming_action) serves one, and
//! [`Host::stream`](crate::Host::stream) reads one.

mod actions;
mod buffer;
mod pulling;
mod reading;
mod replicas;
mod serving;
mod table;
mod wire;

use std::sync::Arc;

pub(crate) use actions::Streaming;
pub use reading::{Items, Opening};
use replicas::Relay;
pub use table::StreamStats;
use table::Table;

use crate::base::StartError;
use crate::rpc::{Context, Offered, Protocol, Service, Setup};

pub(crate) async fn install(setup: &mut Setup<'_>) -> Result<(), StartError> {
    let table = Arc::new(Table::new(&setup.engine));
    let relay = Relay::start(setup.engine.clone(), table.clone());
    setup.parts.insert(table);
    type Cx = Context<Arc<Relay>>;
    let service = Service::with_state(wire::SERVICE, relay)
        .action(wire::OPEN, serving::open)
        .action(wire::PULL, async |cx: Cx, pull| {
            cx.state().pull(cx.sender().host(), pull).await
        })
        .action(wire::CLOSE, async |cx: Cx, close| {
            cx.state().close(cx.sender().host(), close);
            Ok(())
        });
    let protocol = Protocol::new(wire::PROTOCOL, "1.0.0").service(service);
    // Middleware and rate limits see the request for the action, and not each pull.
    setup.registry.add(protocol, Offered::AsEnvelope)
}
