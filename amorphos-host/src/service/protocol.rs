//! Declaring service protocols. Mistakes are reported at the start.

use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{Failure, Request, Subprotocol};
use amorphos_store::Schema;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::Context;
use super::actions::{Actions, Service};
use super::events::EventHandler;
use crate::delivery::feeds::{Event, Feed};
use crate::delivery::{Guard, Policy, Retransmission};

/// A service protocol: its services, and how long its callers wait.
///
/// One without services is not published. Register that to set the timeout and retransmission for
/// a protocol that this host only calls.
#[must_use]
pub struct Protocol {
    pub(super) name: String,
    pub(super) versions: Vec<String>,
    pub(super) policy: Policy,
    pub(super) parameters: Vec<(String, Value)>,
    pub(super) subprotocols: Vec<(String, Subprotocol)>,
    pub(super) schemas: Vec<Schema>,
    pub(super) guards: Vec<Guard>,
    pub(super) feeds: Vec<Feed>,
    pub(super) event_handlers: Vec<EventHandler>,
    pub(super) services: Vec<Actions>,
}

impl Protocol {
    /// A protocol with an identifier (`[a-z]` words joined by `-`) and a semantic version. Mistakes
    /// in these and in all other names are reported when the host starts.
    pub fn new(name: &str, version: &str) -> Self {
        Self {
            name: name.to_owned(),
            versions: vec![version.to_owned()],
            policy: Policy::default(),
            parameters: Vec::new(),
            subprotocols: Vec::new(),
            schemas: Vec::new(),
            guards: Vec::new(),
            feeds: Vec::new(),
            event_handlers: Vec::new(),
            services: Vec::new(),
        }
    }

    /// Its identifier.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Adds a service.
    pub fn service<S>(mut self, service: Service<S>) -> Self {
        self.services.push(service.actions);
        self
    }

    /// Adds a feed for this host to [publish](crate::Host::publish) in.
    pub fn feed(mut self, feed: Feed) -> Self {
        self.feeds.push(feed);
        self
    }

    /// Has `handler`, an `async fn(Context, Event<T>) -> Result<(), Failure>`, take the events of
    /// `feed` from every host that this one [follows](crate::Host::follow): each topic's in order.
    ///
    /// What it writes through [`Context::transaction`], sends and publishes commits with the follow's
    /// place, so that happens exactly once. Any other effect happens at least once.
    ///
    /// A failure that is worth a retry gets one. Any other failure stops the topic, as do a payload
    /// that is no `T` and a quarter of an hour of `internal` or panics, until it is
    /// [retried](crate::feeds::Feeds::retry) or [skipped](crate::feeds::Feeds::skip).
    pub fn on_event<T: DeserializeOwned + 'static, F>(
        mut self,
        feed: &str,
        handler: impl Fn(Context, Event<T>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        let of = Some((self.name.clone(), feed.to_owned()));
        self.event_handlers.push(EventHandler::new(of, handler));
        self
    }

    /// Like [`on_event`](Self::on_event) for every feed, of any protocol, that has no handler of its
    /// own. A host may have one such handler.
    pub fn on_any_event<F>(
        mut self,
        handler: impl Fn(Context, Event) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        self.event_handlers.push(EventHandler::new(None, handler));
        self
    }

    /// Publishes another version too. Messages carry no version, so the same handlers serve all.
    pub fn also_version(mut self, version: &str) -> Self {
        self.versions.push(version.to_owned());
        self
    }

    /// How long this host waits for an answer in this protocol. The default is 10 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.policy.timeout = timeout;
        self
    }

    /// How this host repeats what it sends durably in this protocol.
    pub fn retransmission(mut self, strategy: Retransmission) -> Self {
        self.policy.retransmission = strategy;
        self
    }

    /// Publishes a parameter.
    pub fn parameter(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.parameters.push((name.to_owned(), value.into()));
        self
    }

    /// Publishes a subprotocol, in the parameter `{kind}-subprotocols`.
    pub fn subprotocol(mut self, kind: &str, subprotocol: Subprotocol) -> Self {
        self.subprotocols.push((kind.to_owned(), subprotocol));
        self
    }

    /// Has the host create and migrate these tables before it serves.
    pub fn schema(mut self, schema: Schema) -> Self {
        self.schemas.push(schema);
        self
    }

    /// Puts a check before every action. Without one, any host that we federate with may call. See
    /// [`guard`](crate::guard) for ready-made ones.
    ///
    /// It also sees each read of the protocol's feeds, as a request to `protocol/feed/read` whose
    /// payload has the `topic`.
    pub fn guard(
        mut self,
        guard: impl Fn(&Request) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self {
        self.guards.push(Arc::new(guard));
        self
    }

    /// Puts a check before this host stores a [`send`](crate::Host::send) in this protocol. Use it to
    /// keep requests that carry a password off the disk.
    pub fn outbox_guard(
        mut self,
        guard: impl Fn(&Request) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self {
        self.policy.outbox_guards.push(Arc::new(guard));
        self
    }
}

impl std::fmt::Debug for Protocol {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Protocol")
            .field("name", &self.name)
            .field("versions", &self.versions)
            .finish_non_exhaustive()
    }
}
