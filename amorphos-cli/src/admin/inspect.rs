//! `POST /v1/inspect`. A check that fails is a step of the report, and not an error.

use amorphos::inspect::Check;
use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::Body;
use super::state::Shared;

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Subject {
    pub(crate) host: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Report {
    pub(crate) steps: Vec<Step>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Step {
    pub(crate) step: String,
    pub(crate) ok: bool,
    pub(crate) detail: String,
    #[schema(required)]
    kind: Option<String>,
    #[schema(required)]
    pub(crate) advice: Option<String>,
}

impl From<Check> for Step {
    fn from(check: Check) -> Self {
        let error = check.outcome.as_ref().err();
        Self {
            step: check.step,
            ok: error.is_none(),
            kind: error.map(|error| error.kind().as_str().into()),
            advice: error.and_then(|error| error.advice()).map(Into::into),
            detail: check.outcome.unwrap_or_else(|error| error.to_string()),
        }
    }
}

/// Check a host step by step
#[utoipa::path(post, path = "/v1/inspect", operation_id = "inspect",
    request_body = Subject, responses((status = OK, body = Report)))]
pub(super) async fn inspect(State(admin): Shared, Body(subject): Body<Subject>) -> Json<Report> {
    let checks = admin.host.inspect(&subject.host).await;
    Json(Report {
        steps: checks.into_iter().map(Step::from).collect(),
    })
}
