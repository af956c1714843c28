//! `/healthz` and `/readyz`. They need no token, so they show nothing but a reason.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde_json::{Value, json};

use super::problem::Problem;
use super::state::{Reply, Shared};

pub(super) async fn alive() -> Json<Value> {
    Json(json!({"status": "ok"}))
}

pub(super) async fn ready(State(admin): Shared) -> Reply<Value> {
    if admin.draining.is_cancelled() {
        return Err(Problem::unavailable("this host is stopping"));
    }
    let checked = tokio::time::timeout(Duration::from_secs(5), admin.host.check_ready()).await;
    checked.map_err(|_| Problem::unavailable("the database does not answer"))??;
    Ok(alive().await)
}
