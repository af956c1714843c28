//! Which handler serves which path. Whatever shows or changes data is behind a token, and
//! `tokens/rights.rs` lists the routes that take another than the admin token.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::get;
use axum::{Json, Router};
use tracing::{Instrument, Span};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::access::{HOST_HEADER, TOKEN_FILE};
use super::files;
use super::problem::Problem;
use super::state::{Admin, Shared, bearer};
use super::{
    attention, backup, blocks, console, describe, description, feeds, health, host, inspect, keys,
    messages, metrics, outbox, peers, reload, statements, streams, tokens, trace, users,
};

pub(super) fn router(admin: &Arc<Admin>) -> Router {
    let (guarded, guarded_described) = OpenApiRouter::default()
        .routes(routes!(messages::call))
        .routes(routes!(streams::read))
        .routes(routes!(messages::send))
        .routes(routes!(outbox::status))
        .routes(routes!(outbox::list))
        .routes(routes!(outbox::show))
        .routes(routes!(outbox::retry))
        .routes(routes!(outbox::discard))
        .routes(routes!(trace::find))
        .routes(routes!(blocks::list))
        .routes(routes!(blocks::add))
        .routes(routes!(blocks::remove))
        .routes(routes!(host::about))
        .routes(routes!(attention::list))
        .routes(routes!(peers::list))
        .routes(routes!(host::stats))
        .routes(routes!(inspect::inspect))
        .routes(routes!(users::list))
        .routes(routes!(users::add))
        .routes(routes!(users::set_password))
        .routes(routes!(users::remove))
        .routes(routes!(tokens::routes::list))
        .routes(routes!(tokens::routes::add))
        .routes(routes!(tokens::routes::remove))
        .routes(routes!(reload::reload))
        .routes(routes!(keys::rotate))
        .routes(routes!(statements::sign))
        .routes(routes!(statements::verify))
        .routes(routes!(backup::download))
        .routes(routes!(files::put))
        .routes(routes!(files::get))
        .routes(routes!(files::list))
        .routes(routes!(files::allow))
        .routes(routes!(files::remove))
        .routes(routes!(metrics::scrape))
        .merge(describe::routes())
        .merge(feeds::routes())
        .route_layer(middleware::from_fn_with_state(Arc::clone(admin), guard))
        .split_for_parts();
    let (open, open_described) = OpenApiRouter::default()
        .routes(routes!(health::alive))
        .routes(routes!(health::ready))
        .split_for_parts();
    let document = description::document(open_described, guarded_described);
    open.route("/openapi.json", get(Json(document)))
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
    let token = bearer(request.headers());
    let limited = admin.tokens.find(token).await?;
    if limited.is_none() && !admin.admits(token) {
        let reason = format!(
            "send `Authorization: Bearer TOKEN`, with the token in {TOKEN_FILE} in this host's data-dir, or one that `amorphos tokens list` still has"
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
    let span = span_for(&request);
    match limited {
        Some(grant) => {
            tokens::rights::serve(&admin, grant, request, next)
                .instrument(span)
                .await
        }
        None => Ok(next.run(request).instrument(span).await),
    }
}

/// Joins the caller's trace, or begins one. What only reads is polled, and would flood a collector.
fn span_for(request: &Request) -> Span {
    if request.method() != Method::POST || !crate::telemetry::is_on() {
        return Span::none();
    }
    let span = tracing::info_span!("admin", path = request.uri().path());
    let given = request.headers().get("traceparent");
    if let Some(parent) = given.and_then(|value| value.to_str().ok()?.parse().ok()) {
        let states = request.headers().get_all("tracestate").iter();
        let states = Vec::from_iter(states.filter_map(|value| value.to_str().ok()));
        let context = amorphos::telemetry::TraceContext::new(parent, &states.join(","));
        amorphos::telemetry::set_context(&span, &context);
    }
    span
}
