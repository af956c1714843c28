//! `POST /v1/keys/rotate`. Old keys stay published for a day, unless the caller says otherwise.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};

use super::extract::Body;
use super::state::{Reply, Shared};
use crate::duration::DurationText;

const KEY_OVERLAP: Duration = Duration::from_secs(24 * 3600);

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rotation {
    pub(crate) overlap: Option<DurationText>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Rotated {
    pub(crate) kid: String,
}

pub(super) async fn rotate(State(admin): Shared, Body(rotation): Body<Rotation>) -> Reply<Rotated> {
    let overlap = rotation.overlap.map_or(KEY_OVERLAP, |time| time.0);
    let kid = admin.host.rotate_keys(overlap).await?;
    tracing::info!(kid, ?overlap, "signing with a new key");
    Ok(Json(Rotated { kid }))
}
