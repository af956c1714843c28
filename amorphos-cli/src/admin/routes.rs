//! Which handler serves which path. Whatever shows or changes data is behind the token.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::{get, post};

use super::access::{HOST_HEADER, TOKEN_FILE};
use super::problem::Problem;
use super::state::{Admin, Shared};
use super::{backup, console, health, inspect, keys, messages, metrics, outbox, overview, users};

pub(super) fn routes(admin: &Arc<Admin>) -> Router {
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
        .route("/v1/keys/rotate", post(keys::rotate))
        .route("/v1/backup", post(backup::download))
        .route("/metrics", get(metrics::scrape))
        .route_layer(middleware::from_fn_with_state(Arc::clone(admin), guard));
    let description = (
        [(header::CONTENT_TYPE, "application/json")],
        include_str!("../../openapi.json"),
    );
    Router::new()
        .route("/healthz", get(health::alive))
        .route("/readyz", get(health::ready))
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
