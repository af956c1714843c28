//! The routes for blocks. A change is made whole or not at all.

use amorphos::HostPattern;
use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::Body;
use super::problem::Problem;
use super::state::{Reply, Shared};
use crate::duration::date;

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Blocks {
    pub(crate) blocks: Vec<Block>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Block {
    /// A pattern, as in the deny list.
    pub(crate) host: String,
    #[schema(required)]
    pub(crate) reason: Option<String>,
    #[schema(format = DateTime)]
    pub(crate) since: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewBlocks {
    pub(crate) blocks: Vec<NewBlock>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewBlock {
    /// A pattern, as in the deny list.
    pub(crate) host: String,
    pub(crate) reason: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Unblocking {
    /// Patterns, as they were blocked.
    pub(crate) hosts: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct BlocksChanged {
    /// How many were not blocked before, or are no longer.
    pub(crate) count: u64,
}

fn pattern(text: &str) -> Result<HostPattern, Problem> {
    text.trim().parse().map_err(Problem::invalid)
}

/// The blocked hosts
#[utoipa::path(get, path = "/v1/blocks", operation_id = "listBlocks", responses((status = OK, body = Blocks)))]
pub(super) async fn list(State(admin): Shared) -> Reply<Blocks> {
    let blocks = admin
        .host
        .blocks()
        .list()
        .await?
        .into_iter()
        .map(|block| Block {
            host: block.pattern.to_string(),
            reason: block.reason,
            since: date(block.since),
        });
    Ok(Json(Blocks {
        blocks: blocks.collect(),
    }))
}

/// Block hosts
#[utoipa::path(post, path = "/v1/blocks/add", operation_id = "addBlocks",
    request_body = NewBlocks, responses((status = OK, body = BlocksChanged)))]
pub(super) async fn add(State(admin): Shared, Body(new): Body<NewBlocks>) -> Reply<BlocksChanged> {
    let read = |block: NewBlock| Ok((pattern(&block.host)?, block.reason));
    let blocks = new
        .blocks
        .into_iter()
        .map(read)
        .collect::<Result<Vec<_>, Problem>>()?;
    let first = blocks.first().map(|(pattern, _)| pattern.to_string());
    let count = admin.host.blocks().add(blocks).await?;
    tracing::info!(count, first, "blocked");
    Ok(Json(BlocksChanged { count }))
}

/// End blocks
#[utoipa::path(post, path = "/v1/blocks/remove", operation_id = "removeBlocks",
    request_body = Unblocking, responses((status = OK, body = BlocksChanged)))]
pub(super) async fn remove(
    State(admin): Shared,
    Body(ended): Body<Unblocking>,
) -> Reply<BlocksChanged> {
    let patterns = ended
        .hosts
        .iter()
        .map(|host| pattern(host))
        .collect::<Result<Vec<_>, _>>()?;
    let first = patterns.first().map(ToString::to_string);
    let count = admin.host.blocks().remove(patterns).await?;
    tracing::info!(count, first, "unblocked");
    Ok(Json(BlocksChanged { count }))
}
