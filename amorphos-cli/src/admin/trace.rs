//! `GET /v1/trace/ID`: one message's way, with nothing of its payload.

use amorphos::trace;
use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::messages::key_at;
use super::problem::Problem;
use super::state::{Reply, Shared};
use super::tokens::known::{Limited, not_allowed, protocol_of, sees};
use crate::duration::date;

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Traces {
    /// As its sender, if this host is that, and then as its receiver.
    pub(crate) traces: Vec<Trace>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Trace {
    pub(crate) id: String,
    /// The dead letter that was retried as this message, if it was found by way of that.
    pub(crate) replaces: Option<String>,
    /// The message of its order key that it waits behind.
    pub(crate) behind: Option<String>,
    /// `pending`, `answered` or `dead` at the sender, and `received` at the receiver.
    pub(crate) state: String,
    pub(crate) from: String,
    /// host/protocol/service/action
    pub(crate) to: String,
    #[schema(required, format = DateTime)]
    pub(crate) stored: Option<String>,
    pub(crate) attempts: u64,
    pub(crate) tries: Vec<Try>,
    /// `ok`, or the code of the failure.
    #[schema(required)]
    pub(crate) code: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Try {
    pub(crate) number: u64,
    #[schema(format = DateTime)]
    pub(crate) at: String,
    #[schema(required)]
    pub(crate) link: Option<String>,
    #[schema(required)]
    pub(crate) code: Option<String>,
    #[schema(required)]
    pub(crate) error: Option<String>,
}

impl Trace {
    fn new(trace: trace::Trace) -> Self {
        let tries = trace.tries.into_iter().map(|tried| Try {
            number: tried.number,
            at: date(tried.at),
            link: tried.link,
            code: tried.code,
            error: tried.error,
        });
        let state = match trace.state {
            trace::State::Answered => "answered",
            trace::State::Dead => "dead",
            trace::State::Received => "received",
            _ => "pending",
        };
        Self {
            id: trace.id,
            replaces: trace.replaces,
            behind: trace.behind,
            state: state.into(),
            from: trace.from.to_string(),
            to: trace.to,
            stored: trace.stored.map(date),
            attempts: trace.attempts,
            tries: tries.collect(),
            code: trace.code,
        }
    }
}

/// The way of one message, by its id or its idempotency key
#[utoipa::path(get, path = "/v1/trace/{id}", operation_id = "traceMessage",
    params(("id" = String, Path)), responses((status = OK, body = Traces)))]
pub(super) async fn find(
    State(admin): Shared,
    token: Limited,
    id: Result<Path<String>, PathRejection>,
) -> Reply<Traces> {
    let Path(id) = id.map_err(|rejection| Problem::invalid(rejection.body_text()))?;
    let mut found = admin.host.trace(&id).await?;
    found.extend(admin.host.trace(&key_at(&id, 0)).await?);
    if found.is_empty() {
        let reason = format!(
            "nothing is known here of {id:?}: this host has neither sent nor answered it, or did so too long ago"
        );
        return Err(Problem::new(StatusCode::NOT_FOUND, "not-found", reason));
    }
    found.retain(|trace| sees(&token, protocol_of(trace)));
    if found.is_empty() {
        return Err(not_allowed("see messages in that protocol"));
    }
    Ok(Json(Traces {
        traces: found.into_iter().map(Trace::new).collect(),
    }))
}
