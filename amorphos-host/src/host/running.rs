//! What a running host publishes, reports and lets its operator change.

use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{HostInfo, HostList, HostName};
use async_trait::async_trait;
use axum::Json;
use axum::routing::get;
use http::header;

use super::inbound::Inbound;
use super::inspect::Inspector;
use super::stopping::Stopping;
use crate::base::stats::{PeerStatus, Stats};
use crate::base::{Admission, Error};
use crate::cluster::Replicas;
use crate::connection::Plugged;
use crate::discovery::{Discovery, PATHS};
use crate::handle::Control;
use crate::handle::inspect::Check;
use crate::identity::Identity;
use crate::peer::{Peers, Protocols};

pub(super) struct Running {
    pub(super) name: HostName,
    pub(super) endpoint: Option<HostName>,
    /// The name may serve a copy of the information, which the operator must renew.
    pub(super) is_published_by_copy: bool,
    pub(super) admission: Arc<Admission>,
    pub(super) discovery: Arc<Discovery>,
    pub(super) identity: Arc<Identity>,
    pub(super) replicas: Replicas,
    pub(super) peers: Arc<Peers>,
    pub(super) protocols: Arc<Protocols>,
    pub(super) plugged: Arc<Plugged>,
    pub(super) inbound: Arc<Inbound>,
    pub(super) inspector: Inspector,
    pub(super) stopping: Stopping,
}

#[async_trait]
impl Control for Running {
    fn info(&self) -> HostInfo {
        HostInfo::new(
            self.name.clone(),
            self.protocols.published(),
            self.inbound.registry.published.clone(),
        )
        .with_endpoint(self.endpoint.clone())
    }

    fn router(self: Arc<Self>) -> axum::Router {
        let running = Arc::clone(&self);
        // A cache on the way would hide a new key.
        let publish =
            get(async move || ([(header::CACHE_CONTROL, "no-cache")], Json(running.info())));
        let routes = PATHS.iter().fold(axum::Router::new(), |routes, path| {
            routes.route(path, publish.clone())
        });
        self.plugged
            .each()
            .fold(routes, |routes, (protocol, gateway)| {
                routes.merge(protocol.routes(gateway))
            })
    }

    fn stats(&self) -> Stats {
        let (
            Inbound {
                registry, counters, ..
            },
            totals,
        ) = (&*self.inbound, &self.peers.totals);
        let actions = registry.actions().map(|action| action.stats()).collect();
        counters.snapshot(totals.running.used(), totals.queued.used(), actions)
    }

    fn peers(&self) -> Vec<PeerStatus> {
        self.peers.statuses()
    }

    fn set_lists(&self, allow: HostList, deny: HostList) {
        self.admission.replace(allow, deny);
        self.peers.review_admission();
    }

    async fn discover(&self, peer: &HostName) -> Result<HostInfo, Error> {
        if *peer == self.name {
            return Ok(self.info());
        }
        self.admission.check(peer)?;
        self.discovery.look_up(peer).await
    }

    async fn inspect(&self, name: &str) -> Vec<Check> {
        self.inspector.inspect(name).await
    }

    async fn rotate_keys(&self, overlap: Duration) -> Result<String, Error> {
        let notice = if self.is_published_by_copy {
            overlap
        } else {
            Duration::ZERO
        };
        self.identity.rotate(notice, overlap, &self.replicas).await
    }

    async fn check_ready(&self) -> Result<(), Error> {
        self.stopping.check_ready().await
    }

    async fn shutdown(&self) {
        self.stopping.shut_down().await;
    }

    async fn abort(&self) {
        self.stopping.abort().await;
    }
}
