//! The routes for describe.

use std::sync::Arc;

use utoipa_axum::router::OpenApiRouter;

use super::state::Admin;

pub(super) fn routes() -> OpenApiRouter<Arc<Admin>> {
    OpenApiRouter::default()
}
