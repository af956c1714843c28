//! Code that runs around handlers. It can refuse a request, leave values for the handler, and look
//! at the answer.
//!
//! A middleware is an `async fn(Context, Next) -> Result<Payload, Failure>`. Give it to
//! [`Builder::middleware`](crate::Builder::middleware) for a whole host,
//! [`Protocol::middleware`](crate::Protocol::middleware) or
//! [`Service::middleware`](crate::Service::middleware). This one asks the database who is calling:
//!
//! ```
//! # use amorphos_core::{Failure, Payload};
//! # use amorphos_host::{Context, Service, middleware::Next};
//! # use amorphos_store::sql;
//! #[derive(Clone)]
//! struct Customer(i64);
//!
//! async fn customers_only(cx: Context, next: Next) -> Result<Payload, Failure> {
//!     let query = sql("SELECT id FROM customers WHERE host = $1").bind(cx.sender().host().as_str());
//!     let Some(row) = cx.store()?.fetch_optional(query).await? else {
//!         return Err(Failure::forbidden("open an account first"));
//!     };
//!     cx.insert(Customer(row.get(0)?)); // The handler reads it with `cx.get::<Customer>()`.
//!     next.run().await
//! }
//!
//! let desk = Service::new("desk").middleware(customers_only);
//! ```
//!
//! A request passes the host's middleware first, then its protocol's, then its service's. Within
//! each, middleware and [guards](crate::guard) run in the order in which they were added.
//!
//! - By the time [`Next::run`] returns, the handler's writes are committed, and a durable action's
//!   answer is stored. A duplicate passes the middleware again on its way to that answer.
//! - Middleware runs only for requests to actions. Unlike a guard, it does not hide an action from a
//!   [description](crate::describe), and a protocol's does not see reads of that protocol's feeds.
//!   Events do not pass it.
//! - A durable action with middleware commits each request of an order key by
//!   itself, so that the middleware never runs with the write lock held.

use std::error::Error;
use std::future::{poll_fn, ready};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use amorphos_core::{Failure, Payload, Request};
use tower_service::Service;

use super::invocation::Running;
use super::{CURRENT, Context, Handler, Invocation};
use crate::base::opaque_debug;

type Answer = Pin<Box<dyn Future<Output = Result<Payload, Failure>> + Send>>;

/// The rest of the middleware and the handler, for one request.
pub struct Next {
    invocation: Arc<Invocation>,
    rest: Handler,
}

opaque_debug!(Next);

impl Next {
    /// The request.
    pub fn request(&self) -> &Request {
        &self.invocation.request
    }

    /// Runs the rest, and gives the answer.
    pub async fn run(self) -> Result<Payload, Failure> {
        // Middleware may have moved the request to another task.
        let current = Arc::clone(&self.invocation);
        CURRENT
            .scope(current, async { (self.rest)(self.invocation).await })
            .await
    }
}

/// The tower service that a [`tower`] layer is put around. It [runs](Next::run) what it is given.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Handlers;

impl Service<Next> for Handlers {
    type Response = Payload;
    type Error = Failure;
    type Future = Answer;

    fn poll_ready(&mut self, _: &mut std::task::Context<'_>) -> Poll<Result<(), Failure>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, next: Next) -> Answer {
        Box::pin(next.run())
    }
}

/// Makes a middleware of a tower layer, as in `.middleware(tower(ConcurrencyLimitLayer::new(8)))`.
///
/// The layer is applied once, so a limit holds for all the actions under it together. An error of
/// the layer's own, such as a timeout, is answered with `unavailable`.
pub fn tower<S, L>(layer: L) -> impl Fn(Context<S>, Next) -> Answer + Send + Sync + use<S, L>
where
    L: tower_layer::Layer<Handlers>,
    L::Service: Service<Next, Response = Payload, Future: Send> + Clone + Send + Sync + 'static,
    <L::Service as Service<Next>>::Error: Into<Box<dyn Error + Send + Sync>>,
{
    let service = layer.layer(Handlers);
    move |_, next| {
        let mut service = service.clone();
        Box::pin(async move {
            poll_fn(|cx| service.poll_ready(cx))
                .await
                .map_err(failure)?;
            service.call(next).await.map_err(failure)
        })
    }
}

fn failure(error: impl Into<Box<dyn Error + Send + Sync>>) -> Failure {
    match error.into().downcast() {
        Ok(failure) => *failure,
        Err(error) => {
            tracing::debug!(%error, "a tower layer ended a request");
            Failure::unavailable("the request could not be handled just now")
        }
    }
}

pub(crate) type Guard = Arc<dyn Fn(&Request) -> Result<(), Failure> + Send + Sync>;

/// One step on the way to a handler.
#[derive(Clone)]
pub(crate) enum Layer {
    /// Kept apart because it needs no future, and can be asked without running anything.
    Guard(Guard),
    Around(Arc<dyn Fn(Arc<Invocation>, Next) -> Running + Send + Sync>),
}

impl Layer {
    pub(crate) fn around<S: Send + Sync + 'static, F>(
        state: Arc<S>,
        middleware: impl Fn(Context<S>, Next) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Payload, Failure>> + Send + 'static,
    {
        Self::Around(Arc::new(move |invocation, next| {
            let running = middleware(Context::new(invocation.clone(), state.clone()), next);
            Box::pin(async move {
                let answer = running.await?;
                // Middleware that answers in place of the handler has its own writes committed.
                if !invocation.has_begun.load(Relaxed) {
                    return invocation.finish(Ok(answer)).await;
                }
                invocation.check_answer(&answer).map(|()| answer)
            })
        }))
    }

    pub(crate) fn as_guard(&self) -> Option<&Guard> {
        match self {
            Self::Guard(guard) => Some(guard),
            Self::Around(_) => None,
        }
    }

    pub(super) fn wrap(self, rest: Handler) -> Handler {
        match self {
            Self::Guard(guard) => Arc::new(move |invocation| match guard(&invocation.request) {
                Ok(()) => rest(invocation),
                Err(failure) => Box::pin(ready(Err(failure))),
            }),
            Self::Around(around) => Arc::new(move |invocation| {
                let rest = Arc::clone(&rest);
                around(Arc::clone(&invocation), Next { invocation, rest })
            }),
        }
    }
}
