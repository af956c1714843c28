//! Runs the service's actions on the engine or an upstream. What can be refused without the store
//! is refused by a guard, so that no answer is stored for it.

use std::sync::Arc;

use amorphos::{Context, Failure, Protocol, Service};

use crate::engine::Engine;
use crate::exact::{ExactOutcome, ExactRequest};
use crate::service::action;
use crate::upstream::Relay;
use crate::{Method, codec, records};

pub(crate) enum Backend {
    Engine(Engine),
    Upstream(Relay),
}

impl Backend {
    pub(crate) fn serve(self, protocol: Protocol, durable_post: bool) -> Protocol {
        let backend = Arc::new(self);
        let is_durable =
            move |method: Method| method.writes() || (durable_post && method == Method::Post);
        let pages = Method::ALL
            .into_iter()
            .fold(Service::new("pages"), |pages, method| {
                let backend = Arc::clone(&backend);
                let handler = move |cx, request| Arc::clone(&backend).run(cx, method, request);
                match is_durable(method) {
                    true => pages.durable_action(action(method), handler),
                    false => pages.action(action(method), handler),
                }
            });
        // A guard's refusal is not stored, as that of a durable action's handler is.
        let pages = pages.payload_guard(move |request| {
            match Method::named(&request.to().action().to_ascii_uppercase()) {
                Some(method) if is_durable(method) => {
                    backend.screen(method, &request.payload().parse()?)
                }
                _ => Ok(()),
            }
        });
        protocol
            .schema(amorphos_bridge::SCHEMA)
            .schema(records::SCHEMA)
            .service(pages)
    }

    /// Refuses what can be refused without the store or the upstream.
    fn screen(&self, method: Method, request: &ExactRequest) -> Result<(), Failure> {
        check(request)?;
        match self {
            Self::Engine(engine) => engine.route(method, request).map(drop),
            Self::Upstream(_) => Ok(()),
        }
    }

    async fn run(
        self: Arc<Self>,
        cx: Context,
        method: Method,
        request: ExactRequest,
    ) -> Result<ExactOutcome, Failure> {
        check(&request)?;
        match &*self {
            Self::Engine(engine) => engine.run(cx, method, request).await.map(Into::into),
            Self::Upstream(relay) => relay.run(cx.host(), method, &request).await,
        }
    }
}

fn check(request: &ExactRequest) -> Result<(), Failure> {
    codec::check_request(request).map_err(|refusal| Failure::invalid_payload(refusal.reason))
}
