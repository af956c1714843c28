//! `POST /v1/keys/rotate`. Old keys stay published for a day, unless the caller says otherwise.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::Body;
use super::schema;
use super::state::{Reply, Shared};
use crate::duration::DurationText;

const KEY_OVERLAP: Duration = Duration::from_secs(24 * 3600);

/// The old keys stay published for `overlap`: 24h by default, and 0s for a key that has leaked.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rotation {
    #[schema(value_type = Option<schema::Duration>)]
    pub(crate) overlap: Option<DurationText>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Rotated {
    pub(crate) kid: String,
}

/// Sign with a new key
#[utoipa::path(post, path = "/v1/keys/rotate", operation_id = "rotateKeys",
    request_body = Rotation, responses((status = OK, body = Rotated)))]
pub(super) async fn rotate(State(admin): Shared, Body(rotation): Body<Rotation>) -> Reply<Rotated> {
    let overlap = rotation.overlap.map_or(KEY_OVERLAP, |time| time.0);
    let kid = admin.host.rotate_keys(overlap).await?;
    tracing::info!(kid, ?overlap, "signing with a new key");
    Ok(Json(Rotated { kid }))
}
