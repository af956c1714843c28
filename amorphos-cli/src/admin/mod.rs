//! The admin API, both its ends. See `docs/admin-api.md` and `openapi.json`.

mod access;
mod backup;
mod client;
mod console;
mod extract;
pub(crate) mod inspect;
mod listener;
pub(crate) mod messages;
mod metrics;
pub(crate) mod outbox;
pub(crate) mod overview;
mod problem;
pub(crate) mod users;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amorphos::Host;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use subtle::ConstantTimeEq;
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub(crate) use access::TOKEN_FILE;
pub(crate) use client::Client;
pub(crate) use listener::{Door, Server};
pub(crate) use problem::Problem;

use crate::duration::Written;
use extract::Body;

/// Names the host that a command means, in case two configurations lead to one listener.
const HOST_HEADER: &str = "amorphos-host";
const KEY_OVERLAP: Duration = Duration::from_secs(24 * 3600);

type Reply<T> = Result<Json<T>, Problem>;
type Shared = State<Arc<Admin>>;

/// What the routes share.
struct Admin {
    host: Host,
    token: String,
    data_dir: PathBuf,
    started: Instant,
    backlog: overview::BacklogCache,
    roster: users::Roster,
    /// Held while a snapshot is written.
    backup: Mutex<()>,
    /// The requests that a shutdown waits for.
    requests: TaskTracker,
    draining: CancellationToken,
}

impl Admin {
    fn admits(&self, headers: &HeaderMap) -> bool {
        let given = headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok());
        given
            .and_then(|value| value.split_once(' '))
            .is_some_and(|(scheme, token)| {
                scheme.eq_ignore_ascii_case("bearer")
                    && bool::from(token.trim().as_bytes().ct_eq(self.token.as_bytes()))
            })
    }
}

fn routes(admin: &Arc<Admin>) -> Router {
    let guarded = Router::new()
        .route("/v1/call", post(messages::call))
        .route("/v1/send", post(messages::send))
        .route("/v1/messages/{id}", get(outbox::status))
        .route("/v1/outbox", get(outbox::list))
        .route("/v1/outbox/retry", post(outbox::retry))
        .route("/v1/outbox/drop", post(outbox::discard))
        .route("/v1/host", get(overview::host))
        .route("/v1/peers", get(overview::peers))
        .route("/v1/stats", get(overview::stats))
        .route("/v1/inspect", post(inspect::inspect))
        .route("/v1/users", get(users::list))
        .route("/v1/users/add", post(users::add))
        .route("/v1/users/remove", post(users::remove))
        .route("/v1/keys/rotate", post(rotate_keys))
        .route("/v1/backup", post(backup::download))
        .route("/metrics", get(metrics::scrape))
        .route_layer(middleware::from_fn_with_state(Arc::clone(admin), guard));
    let description = (
        [(header::CONTENT_TYPE, "application/json")],
        include_str!("../../openapi.json"),
    );
    Router::new()
        .route("/healthz", get(async || Json(json!({"status": "ok"}))))
        .route("/readyz", get(ready))
        .route("/openapi.json", get(description))
        .merge(console::routes())
        .merge(guarded)
        .fallback(async || {
            Problem::new(
                StatusCode::NOT_FOUND,
                "not-found",
                "there is no such path; see /openapi.json",
            )
        })
        .method_not_allowed_fallback(async || {
            Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "invalid",
                "this path takes another method; see /openapi.json",
            )
        })
        .layer(middleware::map_response(async |mut response: Response| {
            let headers = response.headers_mut();
            headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
            headers.insert(
                header::X_CONTENT_TYPE_OPTIONS,
                HeaderValue::from_static("nosniff"),
            );
            response
        }))
        .with_state(Arc::clone(admin))
}

async fn guard(State(admin): Shared, request: Request, next: Next) -> Result<Response, Problem> {
    if !admin.admits(request.headers()) {
        let reason = format!(
            "send `Authorization: Bearer TOKEN`, with the token in {TOKEN_FILE} in this host's data-dir"
        );
        return Err(Problem::new(
            StatusCode::UNAUTHORIZED,
            "unauthorized",
            reason,
        ));
    }
    let name = admin.host.name();
    if request
        .headers()
        .get(HOST_HEADER)
        .is_some_and(|meant| meant != name.as_str())
    {
        return Err(Problem::invalid(format!(
            "the host that is running here is {name}; give each host a `data-dir` of its own"
        )));
    }
    let awaited = admin.requests.token();
    if admin.draining.is_cancelled() {
        drop(awaited);
        // A [[service]] may need to make a call in order to finish a request.
        if admin.host.stats().running == 0 {
            return Err(Problem::unavailable("this host is stopping"));
        }
    }
    Ok(next.run(request).await)
}

async fn ready(State(admin): Shared) -> Reply<Value> {
    if admin.draining.is_cancelled() {
        return Err(Problem::unavailable("this host is stopping"));
    }
    let checked = tokio::time::timeout(Duration::from_secs(5), admin.host.check_ready()).await;
    checked.map_err(|_| Problem::unavailable("the database does not answer"))??;
    Ok(Json(json!({"status": "ok"})))
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rotation {
    pub(crate) overlap: Option<Written>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Rotated {
    pub(crate) kid: String,
}

async fn rotate_keys(State(admin): Shared, Body(rotation): Body<Rotation>) -> Reply<Rotated> {
    let overlap = rotation.overlap.map_or(KEY_OVERLAP, |time| time.0);
    let kid = admin.host.rotate_keys(overlap).await?;
    tracing::info!(kid, ?overlap, "signing with a new key");
    Ok(Json(Rotated { kid }))
}
