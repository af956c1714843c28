//! The actions of `yamtp/pages`, and their payloads. See `spec/yamtp.md`.

use std::time::Duration;

use amorphos::{Action, Failure, Protocol, Retransmission};
use amorphos_bridge::refuse_secrets;

use crate::Method;
use crate::exact::{ExactOutcome, ExactRequest};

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

/// The action above for `method`, with numbers kept as they are written.
pub(crate) fn action(method: Method) -> Action<ExactRequest, ExactOutcome> {
    let (name, summary) = match method {
        Method::Get => ("get", "Reads from a page."),
        Method::Post => ("post", "Hands a page information."),
        Method::Put => ("put", "Creates, and never changes what exists."),
        Method::Update => ("update", "Changes, and never creates."),
        Method::Delete => ("delete", "Marks as deleted."),
    };
    Action::new(NAME, "pages", name).described(summary)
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
