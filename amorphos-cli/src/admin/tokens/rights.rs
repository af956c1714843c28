//! What a limited token may do. A route that is not in these two lists takes the admin token alone,
//! and nothing that a token began outlives its removal.

use std::collections::HashMap;
use std::future::ready;
use std::sync::Arc;

use amorphos::trace::State;
use axum::RequestExt;
use axum::body::{Body, HttpBody};
use axum::extract::{MatchedPath, Path, Request};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::known::{Grant, not_allowed, protocol_of};
use crate::admin::extract::{Query, parse, read_whole};
use crate::admin::problem::Problem;
use crate::admin::state::Admin;

/// The routes of a read-only token. None changes anything, or shows a payload.
const READ_ONLY: &[&str] = &[
    "GET /metrics",
    "GET /v1/attention",
    "GET /v1/blocks",
    "GET /v1/feeds",
    "GET /v1/follows",
    "GET /v1/host",
    "GET /v1/outbox",
    "GET /v1/peers",
    "GET /v1/stats",
    "GET /v1/trace/{id}",
];

/// The routes of a token for protocols, each with where a request names its protocol.
const IN_PROTOCOLS: &[(&str, Named)] = &[
    ("POST /v1/call", Named::InBody),
    (
        "POST /v1/call/{host}/{protocol}/{service}/{action}",
        Named::InPath,
    ),
    ("POST /v1/stream", Named::InBody),
    ("POST /v1/send", Named::InBody),
    ("POST /v1/describe", Named::InBody),
    ("POST /v1/publish", Named::InBody),
    ("GET /v1/follow", Named::InQuery),
    ("GET /v1/messages/{id}", Named::ByMessage),
    ("GET /v1/outbox/{id}", Named::ByMessage),
    ("GET /v1/outbox", Named::Nowhere),
    ("GET /v1/trace/{id}", Named::Nowhere),
];

enum Named {
    /// As `protocol`, in a JSON object.
    InBody,
    InQuery,
    InPath,
    /// It is that of the send `{id}`.
    ByMessage,
    /// Every such token is let in. The handler takes a `Limited`, and leaves out what is not for it.
    Nowhere,
}

#[derive(Deserialize)]
struct Fields {
    protocol: Option<String>,
}

/// Serves `request` if the token may make it, and for as long as the token is in force.
pub(in crate::admin) async fn serve(
    admin: &Admin,
    grant: Arc<Grant>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let removed = grant.removed.clone();
    let serving = async {
        check(admin, &grant, &mut request).await?;
        request.extensions_mut().insert(grant);
        Ok(until_removed(next.run(request).await, removed.clone()))
    };
    let outcome = removed.run_until_cancelled(serving).await;
    outcome.unwrap_or_else(|| Err(was_removed()))
}

async fn check(admin: &Admin, grant: &Grant, request: &mut Request) -> Result<(), Problem> {
    let path = request.extensions().get().map_or("", MatchedPath::as_str);
    let route = format!("{} {path}", request.method());
    let named = match IN_PROTOCOLS.iter().find(|(open, _)| *open == route) {
        _ if grant.token.read_only && READ_ONLY.contains(&&*route) => return Ok(()),
        Some((_, named)) if !grant.token.read_only => named,
        _ => return Err(not_allowed(&format!("use {route}"))),
    };
    let protocol = match named {
        Named::InBody => {
            let bytes = read_whole(std::mem::take(request.body_mut()), admin).await?;
            *request.body_mut() = bytes.clone().into();
            parse::<Fields>(&bytes)?.protocol
        }
        Named::InQuery => request.extract_parts::<Query<Fields>>().await?.0.protocol,
        Named::InPath => Some(in_path(request, "protocol").await?),
        Named::ByMessage => Some(of_send(admin, &in_path(request, "id").await?).await?),
        Named::Nowhere => return Ok(()),
    };
    match protocol {
        Some(protocol) if grant.has(&protocol) => Ok(()),
        Some(_) => Err(not_allowed("use that protocol")),
        None => Err(not_allowed("leave out `protocol`")),
    }
}

async fn in_path(request: &mut Request, name: &str) -> Result<String, Problem> {
    let all = request
        .extract_parts::<Path<HashMap<String, String>>>()
        .await;
    let Path(mut all) = all.map_err(|rejection| Problem::invalid(rejection.body_text()))?;
    Ok(all.remove(name).unwrap_or_default())
}

/// The protocol of the message that this host sent as `id`. An id that is unknown goes no further,
/// since another program's message might get it a moment later.
async fn of_send(admin: &Admin, id: &str) -> Result<String, Problem> {
    let traces = admin.host.trace(id).await?;
    match traces
        .iter()
        .find(|it| it.id == id && it.state != State::Received)
    {
        Some(sent) => Ok(protocol_of(sent).into()),
        None => {
            let reason = format!("no message has the id {id:?}; see `amorphos trace`");
            Err(Problem::new(StatusCode::NOT_FOUND, "not-found", reason))
        }
    }
}

fn was_removed() -> Problem {
    let reason = "this token has been removed";
    let mut problem = Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", reason);
    problem.may_have_been_delivered = true;
    problem
}

/// Has a body that streams end when its token is removed. JSON lines end with one that says why, and
/// any other is broken off, so that it cannot be taken for whole.
fn until_removed(response: Response, removed: CancellationToken) -> Response {
    if response.body().size_hint().exact().is_some() {
        return response;
    }
    let kind = response.headers().get(header::CONTENT_TYPE);
    let last = match kind.is_some_and(|kind| kind == "application/x-ndjson") {
        true => Ok(format!("{}\n", json!({"error": was_removed()})).into()),
        false => Err(axum::Error::new(was_removed())),
    };
    response.map(|body| {
        let chunks = body
            .into_data_stream()
            .take_until(removed.clone().cancelled_owned());
        let last = stream::iter([last]).filter(move |_| ready(removed.is_cancelled()));
        Body::from_stream(chunks.chain(last))
    })
}
