//! The public methods of a running host.

use std::fmt;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use amorphos_core::{HostInfo, HostList, HostName};
use amorphos_store::Store;
use serde::Serialize;

use super::Control;
use super::inspect::Check;
use crate::base::stats::{PeerStatus, Stats};
use crate::base::{Error, Limits, Tasks};
use crate::cluster::Replicas;
use crate::delivery::blocks::Blocks;
use crate::delivery::feeds::{Feeds, Following, Publishing};
use crate::delivery::outbox::{Outbox, Sending};
use crate::delivery::trace::{self, Trace};
use crate::delivery::{Arrivals, Call, Destination, Draft, Requests, StoredAnswers, Target};
use crate::net::Tls;
use crate::storage::Storage;

/// A running host. Cloning is cheap. It runs until [`shutdown`](Self::shutdown), whether or not a
/// handle is kept.
#[derive(Clone)]
pub struct Host(Arc<Handle>);

/// What the methods of [`Host`] use. Only they can reach it once the host is built.
pub(crate) struct Handle {
    pub(crate) name: HostName,
    pub(crate) limits: Limits,
    pub(crate) local_addr: Option<SocketAddr>,
    pub(crate) tasks: Tasks,
    pub(crate) tls: Tls,
    pub(crate) replicas: Replicas,
    pub(crate) storage: Arc<Storage>,
    pub(crate) requests: Arc<Requests>,
    pub(crate) outbox: Outbox,
    pub(crate) feeds: Feeds,
    pub(crate) stored_answers: Arc<StoredAnswers>,
    pub(crate) blocks: Blocks,
    pub(crate) arrivals: Arc<Arrivals>,
    pub(crate) control: Arc<dyn Control>,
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
    pub(crate) fn new(build: impl FnOnce(WeakHost) -> Handle) -> Self {
        let host = Self(Arc::new_cyclic(|weak| build(WeakHost(weak.clone()))));
        // Keeps the host until it stops, if the application does not.
        let kept = host.clone();
        host.spawn(async move { kept.0.tasks.finished().await });
        host
    }

    pub(crate) fn requests(&self) -> &Arc<Requests> {
        &self.0.requests
    }

    pub(crate) fn stored_answers(&self) -> &StoredAnswers {
        &self.0.stored_answers
    }

    pub(crate) fn opened_store(&self) -> Option<&Store> {
        self.0.storage.opened()
    }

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
        Call::new(self.requests(), Draft::new(self.name(), None, to, request))
    }

    /// Makes a request without waiting: it is sent at most once, and nobody learns what became of
    /// it. An error means that it could not even be queued.
    pub fn notify<Q: Serialize + ?Sized>(
        &self,
        to: impl Destination<Q>,
        request: &Q,
    ) -> Result<(), Error> {
        self.requests()
            .notify(Draft::new(self.name(), None, to, request)?)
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
        Sending::new(
            self.outbox(),
            Draft::new(self.name(), None, to, request),
            None,
        )
    }

    /// The messages given to [`send`](Self::send), and their answers.
    pub fn outbox(&self) -> Outbox {
        self.0.outbox.clone()
    }

    /// The way of the send `id`: as its sender, if this host is that, and then as its receiver. The
    /// sender knows a message until 7 days after its answer. A receiver that has a database knows
    /// the last 100,000 tries that it answered.
    pub async fn trace(&self, id: &str) -> Result<Vec<Trace>, Error> {
        self.0.arrivals.flush().await;
        match self.opened_store() {
            Some(store) => trace::find(store, self.name(), id).await,
            None => Ok(Vec::new()),
        }
    }

    /// The hosts that are shut out beside those of the deny list.
    pub fn blocks(&self) -> Blocks {
        self.0.blocks.clone()
    }

    /// Adds an event to a topic of one of this host's [feeds](crate::feeds). Awaiting this ends once
    /// the event is on disk, and gives its number.
    ///
    /// `feed` is `protocol/name`, or the name alone if no other feed has it. A topic is any text of up
    /// to 256 bytes. In a handler that has begun its transaction this fails: use
    /// [`Context::publish`](crate::Context::publish).
    pub fn publish<T: Serialize + ?Sized>(
        &self,
        feed: &str,
        topic: &str,
        payload: &T,
    ) -> Publishing {
        self.feeds().publish_all(feed, topic, [payload])
    }

    /// Follows a topic of the feed at `host/protocol/feed`, which may be one of this host's own.
    ///
    /// ```no_run
    /// # async fn example(host: amorphos_host::Host) -> Result<(), amorphos_host::Error> {
    /// // For the handler given to `Protocol::on_event`, until it is unfollowed.
    /// host.follow("b.example/blog/posts").topic("ada").from_start().await?;
    ///
    /// // Or for as long as the reader lives.
    /// let mut reader = host.follow("b.example/blog/posts").topic("ada").reader().await?;
    /// let next = reader.next::<serde_json::Value>().await?;
    /// # Ok(()) }
    /// ```
    pub fn follow(&self, feed: impl fmt::Display) -> Following {
        Following::new(self.feeds().followers.clone(), feed.to_string().parse())
    }

    /// Its feeds and stored follows: erasing, listing, retrying and skipping.
    pub fn feeds(&self) -> &Feeds {
        &self.0.feeds
    }

    /// What `peer` publishes, from a cache of up to five minutes.
    pub async fn discover(&self, peer: &HostName) -> Result<HostInfo, Error> {
        self.0.control.discover(peer).await
    }

    /// The host's database, which is created now if this is the first need of it.
    pub async fn store(&self) -> Result<Store, Error> {
        self.0.storage.store().await.cloned()
    }

    /// The host's certificate and trusted authorities, for other listeners and clients.
    pub fn tls(&self) -> &Tls {
        &self.0.tls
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
    /// With an [`endpoint`](crate::Config::endpoint) or [`keep_linked`](crate::Config::keep_linked)
    /// it first signs after `overlap`: that is the time to publish a new copy of [`info`](Self::info).
    pub async fn rotate_keys(&self, overlap: Duration) -> Result<String, Error> {
        self.0.control.rotate_keys(overlap).await
    }

    /// Replaces the allow and deny lists. Links and tokens of hosts now ruled out end at once.
    pub fn set_lists(&self, allow: HostList, deny: HostList) {
        self.0.control.set_lists(allow, deny);
    }

    /// Fails, with the reason, while the host is stopping, its disk is nearly full, or its database
    /// or NATS is down.
    pub async fn check_ready(&self) -> Result<(), Error> {
        self.0.control.check_ready().await
    }

    /// What the host publishes at `/.amorphos`.
    pub fn info(&self) -> HostInfo {
        self.0.control.info()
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
        Arc::clone(&self.0.control).router()
    }

    /// What the host has done since it started.
    pub fn stats(&self) -> Stats {
        self.0.control.stats()
    }

    /// The hosts dealt with lately, by name.
    pub fn peers(&self) -> Vec<PeerStatus> {
        self.0.control.peers()
    }

    /// Checks the host called `name` as this one would reach it, using no cache, and really connects
    /// by each protocol that the two share. It stops at a failure that leaves nothing to go on
    /// with. A host can inspect its own name, to see itself as others do.
    pub async fn inspect(&self, name: &str) -> Vec<Check> {
        self.0.control.inspect(name).await
    }

    /// Runs `task` in the background until it ends or the host stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.0.tasks.spawn(task);
    }

    /// Ends when the host begins to stop.
    pub async fn stopping(&self) {
        self.0.tasks.draining().await;
    }

    /// Stops gracefully. New requests from other hosts get `unavailable`, while running ones finish,
    /// their answers go out and our own calls end, within the limit `shutdown-timeout`. Then links
    /// are closed, which takes about a second at most, and the port and the database are let go.
    pub async fn shutdown(&self) {
        self.0.control.shutdown().await;
    }

    /// Stops at once, much as a crash would: handlers are cancelled and nothing queued is sent.
    pub async fn abort(&self) {
        self.0.control.abort().await;
    }

    /// Waits for Ctrl-C or SIGTERM, and then [shuts down](Self::shutdown). It also ends if the host
    /// is stopped in another way.
    pub async fn run(&self) -> std::io::Result<()> {
        #[cfg(unix)]
        let mut terminate =
            tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
        #[cfg(unix)]
        let terminate = terminate.recv();
        #[cfg(not(unix))]
        let terminate = std::future::pending::<()>();
        tokio::select! {
            interrupted = tokio::signal::ctrl_c() => interrupted?,
            _ = terminate => {}
            () = self.0.tasks.finished() => {}
        }
        self.shutdown().await;
        Ok(())
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Host").field(self.name()).finish()
    }
}
