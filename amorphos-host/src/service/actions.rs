//! Declaring services and their actions. Mistakes are reported at the start.

use std::sync::Arc;

use amorphos_core::{Failure, Payload, Request};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Context;
use super::invocation::Handler;
use crate::delivery::action::About;
use crate::delivery::{ActionName, Guard};
use crate::handle::describe::{check_schema, probe};

/// A set of actions that share a state `S`.
#[must_use]
pub struct Service<S = ()> {
    state: Arc<S>,
    pub(super) actions: Actions,
}

/// A service once its state is inside its handlers.
pub(super) struct Actions {
    pub(super) service: String,
    pub(super) guards: Vec<Guard>,
    pub(super) entries: Vec<Entry>,
}

/// How an action's effects are committed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Commit {
    Plain,
    Durable,
    Batched,
}

pub(super) struct Entry {
    pub(super) name: String,
    pub(super) declared_in: Option<(&'static str, &'static str)>,
    pub(super) commit: Commit,
    pub(super) about: About,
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
        self.add(name, handler, Commit::Plain)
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
        self.add(name, handler, Commit::Durable)
    }

    /// Adds a [durable action](Self::durable_action) whose sends under one order key share commits,
    /// where each would otherwise wait for the disk.
    ///
    /// It is for a handler that does nothing but use [`Context::transaction`], [`Context::send`],
    /// [`Context::publish`] and [`Context::after_commit`]. Those effects happen exactly once and in
    /// order. But the handler may be run again if a later request fails, or for a duplicate. It may
    /// start with the write lock held, so it must not call or wait for anything else, and only its
    /// transaction is sure to show the requests before it.
    pub fn batched_action<Q, A, F>(
        self,
        name: impl ActionName<Q, A>,
        handler: impl Fn(Context<S>, Q) -> F + Send + Sync + 'static,
    ) -> Self
    where
        Q: DeserializeOwned + 'static,
        A: Serialize + 'static,
        F: Future<Output = Result<A, Failure>> + Send + 'static,
    {
        self.add(name, handler, Commit::Batched)
    }

    /// Puts a check before this service's actions, after those of its protocol.
    ///
    /// A [description](crate::describe) leaves out each action for which a guard refuses the payload
    /// `{}` from the host that asks. So judge payloads in a [`payload_guard`](Self::payload_guard).
    pub fn guard(
        mut self,
        guard: impl Fn(&Request) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self {
        self.actions.guards.push(Arc::new(guard));
        self
    }

    /// Like [`guard`](Self::guard), for a check of what is asked and not of who asks. It hides no
    /// action from a description.
    pub fn payload_guard(
        self,
        guard: impl Fn(&Request) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self {
        self.guard(move |request| match probe::is_probe(request) {
            true => Ok(()),
            false => guard(request),
        })
    }

    fn add<Q: DeserializeOwned + 'static, A: Serialize + 'static, F>(
        mut self,
        name: impl ActionName<Q, A>,
        handler: impl Fn(Context<S>, Q) -> F + Send + Sync + 'static,
        commit: Commit,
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
        let named = name.into_name();
        self.actions.entries.push(Entry {
            about: within_bounds(&named.name, named.about),
            name: named.name,
            declared_in: named.declared_in,
            commit,
            handler,
        });
        self
    }
}

/// Leaves out a schema for which other hosts would refuse the whole description.
fn within_bounds(action: &str, mut about: About) -> About {
    for schema in [&mut about.request, &mut about.answer] {
        if let Some(Err(problem)) = schema.as_ref().map(check_schema) {
            tracing::warn!(
                action,
                problem = problem.0,
                "a schema is left out of descriptions"
            );
            *schema = None;
        }
    }
    about
}

impl<S> std::fmt::Debug for Service<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Service")
            .field("name", &self.actions.service)
            .finish_non_exhaustive()
    }
}
