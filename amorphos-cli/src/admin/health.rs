//! `/healthz` and `/readyz`. They need no token, so they show nothing but a reason.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use utoipa::ToSchema;

use super::problem::Problem;
use super::schema;
use super::state::{Reply, Shared};

#[derive(Serialize, ToSchema)]
#[schema(as = Ok)]
pub(super) struct Fine {
    #[schema(value_type = schema::Alive)]
    status: &'static str,
}

/// Whether the process is alive
#[utoipa::path(get, path = "/healthz", operation_id = "getHealth",
    responses((status = OK, body = Fine)))]
pub(super) async fn alive() -> Json<Fine> {
    Json(Fine { status: "ok" })
}

/// Whether the host can work: 503 while it stops, its disk is full, or its database or NATS is down
#[utoipa::path(get, path = "/readyz", operation_id = "getReadiness",
    responses((status = OK, body = Fine)))]
pub(super) async fn ready(State(admin): Shared) -> Reply<Fine> {
    if admin.draining.is_cancelled() {
        return Err(Problem::unavailable("this host is stopping"));
    }
    let checked = tokio::time::timeout(Duration::from_secs(5), admin.host.check_ready()).await;
    checked.map_err(|_| Problem::unavailable("the database does not answer"))??;
    Ok(alive().await)
}
