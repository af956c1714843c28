//! A handler's view of its request and its host. Its methods for a feature, such as `transaction`,
//! are in that feature's folder.

use std::sync::Arc;

use amorphos_core::{Payload, Request, Sender};
use serde::Serialize;

use super::{Call, Destination, Draft, Host, Invocation, Target};
use crate::base::Error;

/// What a handler knows of its request, and its way to the host. `S` is its service's state.
pub struct Context<S = ()> {
    pub(crate) invocation: Arc<Invocation>,
    state: Arc<S>,
}

impl<S> Clone for Context<S> {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.invocation), Arc::clone(&self.state))
    }
}

impl<S> Context<S> {
    pub(crate) fn new(invocation: Arc<Invocation>, state: Arc<S>) -> Self {
        Self { invocation, state }
    }

    /// Who is calling. The host is verified, never merely claimed.
    pub fn sender(&self) -> &Sender {
        self.request().sender()
    }

    /// Whether the request comes from this host itself.
    pub fn is_local(&self) -> bool {
        self.sender().host() == self.host().name()
    }

    /// The whole request message.
    pub fn request(&self) -> &Request {
        &self.invocation.request
    }

    /// The payload exactly as it was written.
    pub fn payload(&self) -> &Payload {
        self.request().payload()
    }

    /// The state given to [`Service::with_state`](crate::Service::with_state).
    pub fn state(&self) -> &S {
        &self.state
    }

    /// The host that the handler runs on.
    pub fn host(&self) -> &Host {
        &self.invocation.host
    }

    /// Leaves a value for later [middleware](crate::middleware) and the handler of this request, in
    /// place of any other of its type.
    pub fn insert<T: Clone + Send + Sync + 'static>(&self, value: T) {
        self.invocation.values.lock().insert(value);
    }

    /// A copy of the value of type `T` that was [inserted](Self::insert) for this request.
    pub fn get<T: Clone + Send + Sync + 'static>(&self) -> Option<T> {
        self.invocation.values.lock().get().cloned()
    }

    pub(crate) fn draft<Q: Serialize + ?Sized>(
        &self,
        to: impl Destination<Q>,
        request: &Q,
    ) -> Result<Draft, Error> {
        Draft::new(self.host().name(), Some(self.request().to()), to, request)
    }

    /// Like [`Host::call`], with this service as the sender. It waits no longer than the
    /// [`deadline`](Self::deadline). Once the handler has begun its
    /// [`transaction`](Self::transaction) this fails, rather than wait with the write lock held.
    pub fn call<Q: Serialize + ?Sized, A>(&self, to: impl Target<Q, A>, request: &Q) -> Call<A> {
        Call::new(self.host().engine(), self.draft(to, request)).made_by(&self.invocation)
    }

    /// Like [`Host::notify`], with this service as the sender.
    pub fn notify<Q: Serialize + ?Sized>(
        &self,
        to: impl Destination<Q>,
        request: &Q,
    ) -> Result<(), Error> {
        self.host()
            .engine()
            .notify(Some(self.request().to()), to, request)
    }
}

/// Leaves out the payload, so that it is fit for a log.
impl<S> std::fmt::Debug for Context<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Context")
            .field("sender", self.sender())
            .field("id", &self.request().id())
            .field("to", self.request().to())
            .finish_non_exhaustive()
    }
}
