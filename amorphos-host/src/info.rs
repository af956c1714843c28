//! What this host publishes.

use amorphos_core::{ConnectionInfo, HostInfo, PacketLimits};
use axum::Json;
use axum::routing::get;
use http::header;

use crate::Host;
use crate::discovery::PATHS;

const MOST_BYTES: &str = "max-packet-bytes";
const MOST_MESSAGES: &str = "max-packet-messages";

impl Host {
    /// What the host publishes at `/.amorphos`.
    pub fn info(&self) -> HostInfo {
        let (ours, usual) = (&self.limits().packet, PacketLimits::default());
        let limits = [
            (MOST_BYTES, ours.packet_bytes, usual.packet_bytes),
            (MOST_MESSAGES, ours.packet_messages, usual.packet_messages),
        ];
        // A socket has no way to refuse one packet and ask for smaller, so peers are told ahead.
        let with_limits = |entry: ConnectionInfo| {
            let unusual = limits.iter().filter(|(_, ours, usual)| ours != usual);
            unusual.fold(entry, |entry, (name, ours, _)| {
                entry.with_parameter(name, *ours)
            })
        };
        let entries = self
            .gateways()
            .flat_map(|gateway| self.0.connections[gateway.rank].describe(&gateway));
        HostInfo::new(
            self.name().clone(),
            entries.map(with_limits).collect(),
            self.0.registry.published.clone(),
        )
    }

    /// The host's routes, to merge into an axum 0.8 application that is reached over HTTPS at the
    /// host's name: `/.amorphos`, `/.well-known/amorphos`, and those of each connection protocol.
    ///
    /// ```
    /// # fn example(host: amorphos_host::Host) -> axum::Router {
    /// axum::Router::new()
    ///     .route("/", axum::routing::get(async || "our home page"))
    ///     .merge(host.router())
    /// # }
    /// ```
    pub fn router(&self) -> axum::Router {
        let host = self.clone();
        // A cache on the way would hide a new key.
        let publish = get(async move || ([(header::CACHE_CONTROL, "no-cache")], Json(host.info())));
        let routes = PATHS.iter().fold(axum::Router::new(), |routes, path| {
            routes.route(path, publish.clone())
        });
        self.gateways().fold(routes, |routes, gateway| {
            routes.merge(self.0.connections[gateway.rank].routes(gateway))
        })
    }
}

/// The bytes and messages that a packet may have for a peer that makes `offer`.
pub(crate) fn packet_limits(offer: Option<&ConnectionInfo>, ours: &PacketLimits) -> (usize, usize) {
    let theirs = |name| {
        usize::try_from(offer?.parameter(name)?.as_u64()?)
            .ok()
            .filter(|limit| *limit > 0)
    };
    let usual = PacketLimits::default();
    (
        theirs(MOST_BYTES)
            .unwrap_or(usual.packet_bytes)
            .min(ours.packet_bytes.max(usual.packet_bytes)),
        theirs(MOST_MESSAGES)
            .unwrap_or(usual.packet_messages)
            .min(ours.packet_messages),
    )
}
