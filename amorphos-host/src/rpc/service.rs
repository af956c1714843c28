//! Declaring services and their actions. Mistakes are reported at the start.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use amorphos_core::{Failure, Payload, Request};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::action::sealed::Name;
use super::middleware::Next;
use super::{ActionName, Context, Handler, Layer};

/// A set of actions that share a state `S`.
#[must_use]
pub struct Service<S = ()> {
    state: Arc<S>,
    pub(super) actions: Actions,
}

/// A service once its state is inside its handlers.
pub(super) struct Actions {
    pub(super) service: String,
    pub(super) layers: Vec<Layer>,
    pub(super) entries: Vec<Entry>,
}

pub(crate) struct Entry {
    pub(crate) name: Name,
    pub(super) handler: Handler,
    /// What makes it durable, if it is. It stands between the middleware and the handler.
    pub(crate) durable: Option<Layer>,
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
            layers: Vec::new(),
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
        mut self,
        name: impl ActionName<Q, A>,
        handler: impl Fn(Context<S>, Q) -> F + Send + Sync + 'static,
    ) -> Self
    where
        Q: DeserializeOwned + 'static,
        A: Serialize + 'static,
        F: Future<Output = Result<A, Failure>> + Send + 'static,
    {
        let state = Arc::clone(&self.state);
        let handler: Handler = Arc::new(move |invocation| {
            invocation.has_begun.store(true, Relaxed);
            let request = invocation
                .check_deadline()
                .and_then(|()| invocation.request.payload().parse());
            let cx = Context::new(Arc::clone(&invocation), Arc::clone(&state));
            let running = request.map(|request| handler(cx, request));
            Box::pin(async move {
                let outcome = match running {
                    Ok(running) => running.await.and_then(|answer| encode_answer(&answer)),
                    Err(failure) => Err(failure),
                };
                invocation.finish(outcome).await
            })
        });
        self.actions.entries.push(Entry {
            name: name.into_name(),
            handler,
            durable: None,
        });
        self
    }

    /// Puts a check before this service's actions, after those of its protocol.
    ///
    /// A [description](crate::describe) leaves out each action for which a guard refuses the payload
    /// `{}` from the host that asks. So judge payloads in a [`payload_guard`](Self::payload_guard).
    pub fn guard(
        mut self,
        guard: impl Fn(&Request) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self {
        self.actions.layers.push(Layer::Guard(Arc::new(guard)));
        self
    }

    /// Runs [`middleware`](crate::middleware) around this service's handlers, inside that of its protocol.
    pub fn middleware<F>(
        mut self,
        middleware: impl Fn(Context<S>, Next) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Payload, Failure>> + Send + 'static,
    {
        let layer = Layer::around(Arc::clone(&self.state), middleware);
        self.actions.layers.push(layer);
        self
    }

    /// Lets a feature change the action that was added last.
    pub(crate) fn with_last(mut self, change: impl FnOnce(&mut Entry)) -> Self {
        self.actions.entries.last_mut().map(change);
        self
    }
}

pub(crate) fn encode_answer(answer: &impl Serialize) -> Result<Payload, Failure> {
    Payload::new(answer).map_err(|failure| {
        tracing::error!(
            reason = failure.reason(),
            "a handler's answer cannot be sent"
        );
        Failure::internal()
    })
}

impl<S> std::fmt::Debug for Service<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Service")
            .field("name", &self.actions.service)
            .finish_non_exhaustive()
    }
}
