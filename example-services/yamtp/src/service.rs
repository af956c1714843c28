//! The actions of `yamtp/pages`, and their payloads. See `spec/yamtp.md`.

use std::sync::Arc;
use std::time::Duration;

use amorphos::{Action, Context, Failure, Protocol, Retransmission, Service};
use amorphos_bridge::refuse_secrets;

use crate::engine::Engine;
use crate::upstream::Relay;
use crate::{Method, codec, records};

pub use crate::message::{Credentials, Outcome, Request};

pub(crate) const NAME: &str = "yamtp";

/// Reads from a page.
pub const GET: Action<Request, Outcome> = Action::new(NAME, "pages", "get");

/// Hands a page information. Durable as [`Settings::durable_post`](crate::Settings::durable_post) says.
pub const POST: Action<Request, Outcome> = Action::new(NAME, "pages", "post");

/// Creates. Durable.
pub const PUT: Action<Request, Outcome> = Action::new(NAME, "pages", "put");

/// Changes. Durable.
pub const UPDATE: Action<Request, Outcome> = Action::new(NAME, "pages", "update");

/// Marks as deleted. Durable.
pub const DELETE: Action<Request, Outcome> = Action::new(NAME, "pages", "delete");

pub(crate) fn action(method: Method) -> Action<Request, Outcome> {
    match method {
        Method::Get => GET,
        Method::Post => POST,
        Method::Put => PUT,
        Method::Update => UPDATE,
        Method::Delete => DELETE,
    }
}

/// The same words, whatever was wrong.
pub(crate) fn unauthorized() -> Failure {
    Failure::new(
        "unauthorized",
        "a matching username and password are needed",
    )
}

pub(crate) fn caller() -> Protocol {
    Protocol::new(NAME, "1.0.0")
        .timeout(Duration::from_secs(10))
        .retransmission(Retransmission::default())
        .outbox_guard(refuse_secrets(&[
            "/credentials",
            "/message/authentication/password",
        ]))
}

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
        let pages = pages.guard(move |request| {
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
    fn screen(&self, method: Method, request: &Request) -> Result<(), Failure> {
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
        request: Request,
    ) -> Result<Outcome, Failure> {
        check(&request)?;
        match &*self {
            Self::Engine(engine) => engine.run(cx, method, request).await,
            Self::Upstream(relay) => relay.run(cx.host(), method, &request).await,
        }
    }
}

fn check(request: &Request) -> Result<(), Failure> {
    codec::check_request(request).map_err(|refusal| Failure::invalid_payload(refusal.reason))
}
