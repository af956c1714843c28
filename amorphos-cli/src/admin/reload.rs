//! `POST /v1/reload`. The task that takes signals does the work, so reloads run one at a time, and a
//! caller that leaves does not cut one short.

use axum::Json;
use axum::extract::State;
use tokio::sync::oneshot;

use super::problem::Problem;
use super::state::{Reply, Shared};
use crate::config::Changes;

/// Read the configuration again, and apply what needs no restart
#[utoipa::path(post, path = "/v1/reload", operation_id = "reload",
    responses((status = OK, body = Changes)))]
pub(super) async fn reload(State(admin): Shared) -> Reply<Changes> {
    let (reply, outcome) = oneshot::channel();
    _ = admin.reloads.send(reply).await;
    let nobody = |_| Problem::unavailable("this host is stopping, or is part of the demo");
    let changes = outcome.await.map_err(nobody)?;
    changes.map(Json).map_err(Problem::invalid)
}
