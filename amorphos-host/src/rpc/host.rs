//! [`Host`], the handle that applications, handlers and connection protocols hold. Its methods for a
//! feature, such as `send`, are in that feature's folder.

use std::fmt;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use amorphos_core::{HostInfo, HostList, HostName, ProtocolInfo};
use async_trait::async_trait;
use http::Extensions;
use parking_lot::RwLock;
use serde::Serialize;

use super::{Destination, Engine};
use crate::base::stats::PeerStatus;
use crate::base::{Error, Limits, Replicas};
use crate::net::Tls;

/// A running host. Cloning is cheap. It runs until [`shutdown`](Self::shutdown), whether or not a
/// handle is kept.
#[derive(Clone)]
pub struct Host(Arc<Handle>);

struct Handle {
    engine: Arc<Engine>,
    local_addr: Option<SocketAddr>,
    /// The service protocols, as `/.amorphos` lists them.
    published: RwLock<Vec<ProtocolInfo>>,
    key_holders: Vec<Arc<dyn KeyHolder>>,
    /// The handlers, the connection protocols, and the state of each feature, by type.
    parts: Extensions,
}

/// A feature that has keys of its own, and lists them in the host information.
#[async_trait]
pub(crate) trait KeyHolder: Send + Sync {
    /// Its entry among the service protocols as it is now, if it has one yet.
    fn published(&self) -> Option<ProtocolInfo>;

    /// Its part in [`Host::rotate_keys`].
    async fn rotate(self: Arc<Self>, leaked: bool) -> Result<(), Error>;
}

/// For the parts that hand a [`Host`] to handlers and connection protocols, and that it holds in turn.
#[derive(Clone)]
pub(crate) struct WeakHost(Weak<Handle>);

impl WeakHost {
    pub(crate) fn upgrade(&self) -> Option<Host> {
        self.0.upgrade().map(Host)
    }
}

impl Host {
    pub(super) fn new(
        engine: Arc<Engine>,
        local_addr: Option<SocketAddr>,
        published: Vec<ProtocolInfo>,
        key_holders: Vec<Arc<dyn KeyHolder>>,
        parts: impl FnOnce(WeakHost) -> Extensions,
    ) -> Self {
        let host = Self(Arc::new_cyclic(|weak| Handle {
            engine,
            local_addr,
            published: published.into(),
            key_holders,
            parts: parts(WeakHost(weak.clone())),
        }));
        // Keeps the host until it stops, if the application does not.
        let kept = host.clone();
        host.spawn(async move { kept.engine().tasks.finished().await });
        host
    }

    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.0.engine
    }

    /// What a feature put in [`Setup::parts`](super::Setup::parts).
    pub(crate) fn part<T: Send + Sync + 'static>(&self) -> &T {
        self.0
            .parts
            .get()
            .expect("every feature is installed at the start")
    }

    pub(crate) fn downgrade(&self) -> WeakHost {
        WeakHost(Arc::downgrade(&self.0))
    }

    /// The name that other hosts know it by.
    pub fn name(&self) -> &HostName {
        &self.engine().name
    }

    /// The address that it listens on, if it serves by itself.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.0.local_addr
    }

    /// Its limits.
    pub fn limits(&self) -> &Limits {
        &self.engine().limits
    }

    /// Makes a request without waiting: it is sent at most once, and nobody learns what became of
    /// it. An error means that it could not even be queued.
    pub fn notify<Q: Serialize + ?Sized>(
        &self,
        to: impl Destination<Q>,
        request: &Q,
    ) -> Result<(), Error> {
        self.engine().notify(None, to, request)
    }

    /// What the host publishes at `/.amorphos`.
    pub fn info(&self) -> HostInfo {
        let (engine, mut services) = (self.engine(), self.0.published.read().clone());
        services.extend(self.published_keys());
        HostInfo::new(engine.name.clone(), engine.protocols.published(), services)
            .with_endpoint(engine.endpoint.clone())
    }

    pub(crate) fn set_published(&self, published: Vec<ProtocolInfo>) {
        *self.0.published.write() = published;
    }

    /// The entries of [`info`](Self::info) in which features list their keys.
    pub(crate) fn published_keys(&self) -> Vec<ProtocolInfo> {
        let holders = self.0.key_holders.iter();
        holders.filter_map(|holder| holder.published()).collect()
    }

    /// What `peer` publishes, from a cache of up to five minutes.
    pub async fn discover(&self, peer: &HostName) -> Result<HostInfo, Error> {
        if peer == self.name() {
            return Ok(self.info());
        }
        self.engine().admission.check(peer)?;
        self.engine().discovery.look_up(peer).await
    }

    /// The host's certificate and trusted authorities, for other listeners and clients.
    pub fn tls(&self) -> &Tls {
        &self.engine().tls
    }

    /// The host's replicas, of which this is one.
    pub fn replicas(&self) -> &Replicas {
        &self.engine().replicas
    }

    /// Signs with a new key from now on, and returns its id. Older keys stay published for
    /// `overlap`; after that their tokens and links end as peers notice. An `overlap` of zero is
    /// for a key that has leaked: it also ends every token that this host has issued.
    ///
    /// On PostgreSQL a key with an `overlap` first signs after 6 s, once every replica publishes it.
    /// With an [`endpoint`](crate::Config::endpoint) or [`keep_linked`](crate::Config::keep_linked)
    /// it first signs after `overlap`: that is the time to publish a new copy of [`info`](Self::info).
    ///
    /// The key for statements, if there is one, is retired at once, and what it signed still holds.
    /// With an `overlap` of zero it is withdrawn, and what it signed is refused.
    pub async fn rotate_keys(&self, overlap: Duration) -> Result<String, Error> {
        let Engine {
            identity,
            replicas,
            is_published_by_copy,
            ..
        } = &**self.engine();
        let notice = is_published_by_copy.then_some(overlap).unwrap_or_default();
        let kid = identity.rotate(notice, overlap, replicas).await?;
        for holder in &self.0.key_holders {
            let rotated = holder.clone().rotate(overlap.is_zero()).await;
            rotated.map_err(|error| {
                let message = format!("not every key was rotated, so rotate again: {error}");
                error.reworded(message)
            })?;
        }
        Ok(kid)
    }

    /// Replaces the allow and deny lists. Links and tokens of hosts now ruled out end at once.
    pub fn set_lists(&self, allow: HostList, deny: HostList) {
        self.engine().admission.replace(allow, deny);
        self.engine().peers.review_admission();
    }

    /// The hosts dealt with lately, by name.
    pub fn peers(&self) -> Vec<PeerStatus> {
        self.engine().peers.statuses()
    }

    /// Runs `task` in the background until it ends or the host stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.engine().tasks.spawn(task);
    }

    /// Ends when the host begins to stop.
    pub async fn stopping(&self) {
        self.engine().tasks.draining().await;
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Host").field(self.name()).finish()
    }
}
