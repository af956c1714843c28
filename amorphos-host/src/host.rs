use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{HostInfo, HostList, HostName};
use amorphos_store::Store;
use crossbeam_utils::CachePadded;
use serde::Serialize;

use crate::admission::Admission;
use crate::call::Draft;
use crate::cluster::Replicas;
use crate::connection::{ConnectionProtocol, Gateway};
use crate::discovery::Discovery;
use crate::durable::Ledger;
use crate::identity::{Identity, Replay};
use crate::ids::Ids;
use crate::net::{Https, Tls};
use crate::outbox::{Mailroom, Outbox, Sending};
use crate::peer::Peers;
use crate::service::Registry;
use crate::shutdown::Lifecycle;
use crate::stats::Counters;
use crate::storage::Storage;
use crate::{Call, Destination, Error, ErrorKind, Limits, Target};

/// A running host. Cloning is cheap. It runs until [`shutdown`](Self::shutdown), whether or not a
/// handle is kept.
#[derive(Clone)]
pub struct Host(pub(crate) Arc<Core>);

/// What every call writes to is padded, so that threads can keep the rest in their caches.
pub(crate) struct Core {
    pub(crate) name: HostName,
    pub(crate) limits: Limits,
    pub(crate) local_addr: Option<SocketAddr>,
    /// Those offered, in order of preference.
    pub(crate) connections: Vec<Arc<dyn ConnectionProtocol>>,
    pub(crate) registry: Registry,
    pub(crate) admission: CachePadded<Admission>,
    pub(crate) identity: Identity,
    pub(crate) replay: Replay,
    pub(crate) https: Arc<Https>,
    pub(crate) discovery: Discovery,
    pub(crate) peers: Peers,
    pub(crate) ids: Ids,
    pub(crate) storage: Storage,
    pub(crate) mailroom: Mailroom,
    pub(crate) ledger: Ledger,
    pub(crate) replicas: Replicas,
    pub(crate) counters: CachePadded<Counters>,
    pub(crate) lifecycle: Lifecycle,
}

impl Host {
    /// The name that other hosts know it by.
    pub fn name(&self) -> &HostName {
        &self.0.name
    }

    /// The address that it listens on, if it serves by itself.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.0.local_addr
    }

    /// Its limits.
    pub fn limits(&self) -> &Limits {
        &self.0.limits
    }

    /// Makes a request and waits for its answer, until the protocol's timeout.
    ///
    /// The request is never sent twice, and an error [says](Error::may_have_been_delivered) whether
    /// it may have arrived. A request to this host takes the same router and no network. In a
    /// handler that has begun its transaction, this fails.
    ///
    /// ```no_run
    /// # use serde_json::{Value, json};
    /// # async fn example(host: amorphos_host::Host) -> Result<(), amorphos_host::Error> {
    /// let pong: Value = host.call("b.example/status/monitor/ping", &json!({"n": 1})).await?;
    /// # Ok(()) }
    /// ```
    pub fn call<Q: Serialize + ?Sized, A>(&self, to: impl Target<Q, A>, request: &Q) -> Call<A> {
        Call::new(self, Draft::new(self, None, to, request))
    }

    /// Makes a request without waiting: it is sent at most once, and nobody learns what became of
    /// it. An error means that it could not even be queued.
    pub fn notify<Q: Serialize + ?Sized>(
        &self,
        to: impl Destination<Q>,
        request: &Q,
    ) -> Result<(), Error> {
        Draft::new(self, None, to, request)?.notify(self)
    }

    /// Stores a request, and sends it until it is answered, through crashes at either end. Awaiting
    /// this ends once the request is on disk; the [`outbox`](Self::outbox) has its answer later.
    /// In a handler that has begun its transaction this fails: use [`Context::send`](crate::Context::send).
    ///
    /// ```no_run
    /// # use serde_json::{Value, json};
    /// # async fn example(host: amorphos_host::Host) -> Result<(), amorphos_host::Error> {
    /// let post = json!({"text": "hello"});
    /// let receipt = host.send("b.example/example/repository/post-example", &post).await?;
    /// let answer: Value = host.outbox().answer(receipt.id()).await?;
    /// # Ok(()) }
    /// ```
    pub fn send<Q: Serialize + ?Sized>(&self, to: impl Destination<Q>, request: &Q) -> Sending {
        Sending::new(self, Draft::new(self, None, to, request), None)
    }

    /// The messages given to [`send`](Self::send), and their answers.
    pub fn outbox(&self) -> Outbox {
        Outbox(self.clone())
    }

    /// What `peer` publishes, from a cache of up to five minutes.
    pub async fn discover(&self, peer: &HostName) -> Result<HostInfo, Error> {
        if peer == self.name() {
            return Ok(self.info());
        }
        self.0.admission.check(peer)?;
        self.0.discovery.look_up(self, peer).await
    }

    /// The host's database, which is created now if this is the first need of it.
    pub async fn store(&self) -> Result<Store, Error> {
        if self.0.lifecycle.has_stopped() {
            return Err(Error::stopped());
        }
        let store = self.0.storage.open().await;
        store
            .cloned()
            .map_err(|error| Error::new(ErrorKind::Unavailable, error))
    }

    /// The host's certificate and trusted authorities, for other listeners and clients.
    pub fn tls(&self) -> &Tls {
        &self.0.https.dialer.tls
    }

    /// The host's replicas, of which this is one.
    pub fn replicas(&self) -> &Replicas {
        &self.0.replicas
    }

    /// Signs with a new key from now on, and returns its id. Older keys stay published for
    /// `overlap`; after that their tokens and links end as peers notice. An `overlap` of zero is
    /// for a key that has leaked: it also ends every token that this host has issued.
    ///
    /// On PostgreSQL a key with an `overlap` first signs after 6 s, once every replica publishes it.
    pub async fn rotate_keys(&self, overlap: Duration) -> Result<String, Error> {
        self.0.identity.rotate(overlap, self.replicas()).await
    }

    /// Replaces the allow and deny lists. Links and tokens of hosts now ruled out end at once.
    pub fn set_lists(&self, allow: HostList, deny: HostList) {
        self.0.admission.replace(allow, deny);
        self.0
            .peers
            .all()
            .iter()
            .for_each(|peer| peer.review_links());
    }

    /// Fails, with the reason, while the host is stopping or its database or NATS is down.
    pub async fn check_ready(&self) -> Result<(), Error> {
        if self.0.lifecycle.is_draining() {
            return Err(Error::new(ErrorKind::Unavailable, "this host is stopping"));
        }
        if let Some(store) = self.0.storage.opened() {
            store.ping().await?;
        }
        self.replicas().check()
    }

    pub(crate) fn gateways(&self) -> impl Iterator<Item = Gateway> {
        (0..self.0.connections.len()).map(|rank| Gateway {
            host: self.clone(),
            rank,
        })
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Host").field(self.name()).finish()
    }
}
