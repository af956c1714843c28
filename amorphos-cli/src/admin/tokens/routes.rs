//! The routes that manage tokens. A change is logged, and a token never is.

use axum::Json;
use axum::extract::State;

use super::table::{self, NewToken, TokenName, TokenSecret, Tokens};
use crate::admin::extract::Body;
use crate::admin::state::{Reply, Shared};

/// The tokens, with what each may do
#[utoipa::path(get, path = "/v1/tokens", operation_id = "listTokens",
    responses((status = OK, body = Tokens)))]
pub(in crate::admin) async fn list(State(admin): Shared) -> Reply<Tokens> {
    Ok(Json(table::list(&admin.host.store().await?).await?))
}

/// Make a token for some protocols, or a read-only one
#[utoipa::path(post, path = "/v1/tokens/add", operation_id = "addToken",
    request_body = NewToken, responses((status = OK, body = TokenSecret)))]
pub(in crate::admin) async fn add(
    State(admin): Shared,
    Body(new): Body<NewToken>,
) -> Reply<TokenSecret> {
    let secret = table::add(&admin.host.store().await?, &new).await?;
    tracing::info!(name = new.name, "added a token");
    Ok(Json(secret))
}

/// Remove a token, and end the requests and streams that use it
#[utoipa::path(post, path = "/v1/tokens/remove", operation_id = "removeToken",
    request_body = TokenName, responses((status = OK, body = TokenName)))]
pub(in crate::admin) async fn remove(
    State(admin): Shared,
    Body(old): Body<TokenName>,
) -> Reply<TokenName> {
    let removed = table::remove(&admin.host.store().await?, &old).await?;
    tracing::info!(name = old.name, "removed a token");
    admin.tokens.changed().await?;
    Ok(Json(removed))
}
