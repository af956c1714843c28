//! `POST /v1/describe`, and the route that clients made from a description call.

use std::sync::Arc;

use amorphos::HostName;
use amorphos::describe::Description;
use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::{PartialSchema, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::extract::Body;
use super::problem::Problem;
use super::state::{Admin, Reply, Shared};
use super::{messages, schema};

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ToDescribe {
    #[schema(value_type = schema::HostName)]
    pub(crate) host: HostName,
    /// Leaves out every other protocol.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) protocol: Option<String>,
}

pub(super) fn routes() -> OpenApiRouter<Arc<Admin>> {
    OpenApiRouter::default()
        .routes(routes!(describe))
        .routes(routes!(messages::call_action))
}

/// Ask a host which actions this one may call
#[utoipa::path(post, path = "/v1/describe", operation_id = "describe",
    request_body = ToDescribe, responses((status = OK, body = schema::Description)))]
async fn describe(State(admin): Shared, Body(asked): Body<ToDescribe>) -> Reply<Description> {
    let protocol = asked.protocol.as_deref();
    Ok(Json(admin.host.describe(&asked.host, protocol).await?))
}

/// The OpenAPI components that describe an error: `Problem`, and what it refers to.
pub(crate) fn problem_schemas() -> Map<String, Value> {
    let mut all = vec![(Problem::name().into_owned(), Problem::schema())];
    Problem::schemas(&mut all);
    all.into_iter()
        .map(|(name, schema)| (name, json!(schema)))
        .collect()
}
