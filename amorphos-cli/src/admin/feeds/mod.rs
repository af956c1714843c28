//! The routes for feeds: publishing, reading a topic, and the stored follows.

pub(crate) mod events;
pub(crate) mod follows;
pub(crate) mod publishing;

use std::sync::Arc;

use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::state::Admin;

pub(super) fn routes() -> OpenApiRouter<Arc<Admin>> {
    OpenApiRouter::default()
        .routes(routes!(publishing::publish))
        .routes(routes!(publishing::erase))
        .routes(routes!(events::follow))
        .routes(routes!(follows::overview))
        .routes(routes!(follows::list, follows::add))
        .routes(routes!(follows::remove))
        .routes(routes!(follows::retry))
        .routes(routes!(follows::skip))
}
