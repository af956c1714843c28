//! Declaring service protocols, their services and their actions. Mistakes are reported at the start.

use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{Failure, Payload, Request, Subprotocol};
use amorphos_store::Schema;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::Context;
use super::invocation::Handler;
use crate::delivery::{ActionName, Guard, Policy, Retransmission};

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

            services: Vec::new(),
        }
    }

    /// Adds a service.
    pub fn service<S>(mut self, service: Service<S>) -> Self {
        self.services.push(service.actions);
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

/// A set of actions that share a state `S`.
#[must_use]
pub struct Service<S = ()> {
    state: Arc<S>,
    actions: Actions,
}

/// A service once its state is inside its handlers.
pub(super) struct Actions {
    pub(super) service: String,
    pub(super) guards: Vec<Guard>,
    pub(super) entries: Vec<Entry>,
}

pub(super) struct Entry {
    pub(super) name: String,
    pub(super) declared_in: Option<(&'static str, &'static str)>,
    pub(super) durable: bool,
    pub(super) handler: Handler,
}

impl Service {
    /// A service without state.
    pub fn new(name: &str) -> Self {
        Self::with_state(name, ())
    }
}

impl<S: Send + Sync + 'static> Service<S> {
    /// A service whose handlers reach `state` through [`Context::state`].
    ///
    /// ```
    /// # use amorphos_host::{Context, Service};
    /// use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
    ///
    /// let door = Service::with_state("door", AtomicU64::new(0))
    ///     .action("knock", async |cx: Context<AtomicU64>, (): ()| {
    ///         Ok(serde_json::json!({"before": cx.state().fetch_add(1, Relaxed)}))
    ///     });
    /// ```
    pub fn with_state(name: &str, state: S) -> Self {
        let actions = Actions {
            service: name.to_owned(),
            guards: Vec::new(),
            entries: Vec::new(),
        };
        Self {
            state: Arc::new(state),
            actions,
        }
    }

    /// Adds an action, handled by an `async fn(Context<S>, Q) -> Result<A, Failure>` for any request
    /// type `Q` and answer type `A`.
    ///
    /// A payload that does not decode is answered with `invalid-payload`, and a panic with
    /// `internal`. The answer must encode as a JSON object, or be `()`. A request that is sent
    /// again runs again; where that would do harm, use [`durable_action`](Self::durable_action).
    pub fn action<Q, A, F>(
        self,
        name: impl ActionName<Q, A>,
        handler: impl Fn(Context<S>, Q) -> F + Send + Sync + 'static,
    ) -> Self
    where
        Q: DeserializeOwned + 'static,
        A: Serialize + 'static,
        F: Future<Output = Result<A, Failure>> + Send + 'static,
    {
        self.add(name, handler, false)
    }

    /// Adds an action that runs once per sending host and message id.
    ///
    /// Its answer is stored for 7 days, together with what it writes through
    /// [`Context::transaction`] and sends through [`Context::send`], and a duplicate gets the stored
    /// answer. So those effects happen exactly once, whatever crashes; any other happens at least
    /// once. A failure that is worth a retry is not stored.
    ///
    /// ```
    /// # use amorphos_core::Failure;
    /// # use amorphos_host::{Context, Protocol, Service};
    /// # use amorphos_store::{Schema, sql};
    /// const TABLES: Schema = Schema::new("poll", &["CREATE TABLE votes (voter TEXT)"]);
    ///
    /// async fn vote(cx: Context, (): ()) -> Result<(), Failure> {
    ///     let insert = sql("INSERT INTO votes VALUES ($1)").bind(cx.sender().host().as_str());
    ///     cx.transaction().await?.execute(insert).await?;
    ///     Ok(()) // The row and this answer commit together.
    /// }
    ///
    /// let booth = Service::new("booth").durable_action("vote", vote);
    /// let poll = Protocol::new("poll", "1.0.0").schema(TABLES).service(booth);
    /// ```
    pub fn durable_action<Q, A, F>(
        self,
        name: impl ActionName<Q, A>,
        handler: impl Fn(Context<S>, Q) -> F + Send + Sync + 'static,
    ) -> Self
    where
        Q: DeserializeOwned + 'static,
        A: Serialize + 'static,
        F: Future<Output = Result<A, Failure>> + Send + 'static,
    {
        self.add(name, handler, true)
    }

    /// Puts a check before this service's actions, after those of its protocol.
    pub fn guard(
        mut self,
        guard: impl Fn(&Request) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self {
        self.actions.guards.push(Arc::new(guard));
        self
    }

    fn add<Q: DeserializeOwned + 'static, A: Serialize + 'static, F>(
        mut self,
        name: impl ActionName<Q, A>,
        handler: impl Fn(Context<S>, Q) -> F + Send + Sync + 'static,
        durable: bool,
    ) -> Self
    where
        F: Future<Output = Result<A, Failure>> + Send + 'static,
    {
        let state = Arc::clone(&self.state);
        let handler: Handler = Box::new(move |invocation| {
            let request = invocation.request.payload().parse();
            let running = request
                .map(|request| handler(Context::new(invocation, Arc::clone(&state)), request));
            Box::pin(async move {
                Payload::new(&running?.await?).map_err(|failure| {
                    tracing::error!(
                        reason = failure.reason(),
                        "a handler's answer cannot be sent"
                    );
                    Failure::internal()
                })
            })
        });
        let (name, declared_in) = name.into_name();
        self.actions.entries.push(Entry {
            name,
            declared_in,
            durable,
            handler,
        });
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

impl<S> std::fmt::Debug for Service<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Service")
            .field("name", &self.actions.service)
            .finish_non_exhaustive()
    }
}
