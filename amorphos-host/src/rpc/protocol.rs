//! Declaring service protocols. Mistakes are reported at the start.

use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{Failure, Payload, Request, Subprotocol};
use http::Extensions;
use serde_json::Value;

use super::engine::USUAL_TIMEOUT;
use super::middleware::Next;
use super::service::{Actions, Service};
use super::{Context, Layer};

/// A service protocol: its services, and how long its callers wait.
///
/// One without services is not published. Register that to set the timeout and retransmission for
/// a protocol that this host only calls.
#[must_use]
pub struct Protocol {
    pub(super) name: String,
    pub(super) versions: Vec<String>,
    pub(super) timeout: Duration,
    pub(super) parameters: Vec<(String, Value)>,
    pub(super) subprotocols: Vec<(String, Subprotocol)>,
    pub(super) layers: Vec<Layer>,
    /// What the methods that features add are given, by type.
    pub(crate) details: Extensions,
    pub(super) services: Vec<Actions>,
}

impl Protocol {
    /// A protocol with an identifier (`[a-z]` words joined by `-`) and a semantic version. Mistakes
    /// in these and in all other names are reported when the host starts.
    pub fn new(name: &str, version: &str) -> Self {
        Self {
            name: name.to_owned(),
            versions: vec![version.to_owned()],
            timeout: USUAL_TIMEOUT,
            parameters: Vec::new(),
            subprotocols: Vec::new(),
            layers: Vec::new(),
            details: Extensions::new(),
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

    /// Publishes another version too. Messages carry no version, so the same handlers serve all.
    pub fn also_version(mut self, version: &str) -> Self {
        self.versions.push(version.to_owned());
        self
    }

    /// How long this host waits for an answer in this protocol. The default is 10 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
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

    /// Puts a check before every action. Without one, any host that we federate with may call. See
    /// [`guard`](crate::guard) for ready-made ones.
    ///
    /// It also sees each read of the protocol's feeds, as a request to `protocol/feed/read` whose
    /// payload has the `topic`.
    pub fn guard(
        mut self,
        guard: impl Fn(&Request) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self {
        self.layers.push(Layer::Guard(Arc::new(guard)));
        self
    }

    /// Runs [`middleware`](crate::middleware) around the handlers of every service.
    pub fn middleware<F>(
        mut self,
        middleware: impl Fn(Context, Next) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Payload, Failure>> + Send + 'static,
    {
        self.layers.push(Layer::around(Arc::new(()), middleware));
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
