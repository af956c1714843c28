//! The routes of the bridges' accounts. A change is logged, and a password never is.

use axum::Json;
use axum::extract::State;
use serde::Deserialize;
use utoipa::IntoParams;

use super::accounts::{NewUser, User, Users};
use super::extract::{Body, Query};
use super::schema;
use super::state::{Reply, Shared};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct UserQuery {
    #[param(value_type = Option<schema::Bridge>)]
    protocol: Option<String>,
}

/// Make an account
#[utoipa::path(post, path = "/v1/users/add", operation_id = "addUser",
    request_body = NewUser, responses((status = OK, body = User)))]
pub(super) async fn add(State(admin): Shared, Body(user): Body<NewUser>) -> Reply<User> {
    let user = admin
        .accounts
        .add(&admin.host.store().await?, &user)
        .await?;
    tracing::info!(
        protocol = user.protocol,
        user = user.name,
        "added an account"
    );
    Ok(Json(user))
}

/// Give an account a new password, and end its sessions
#[utoipa::path(post, path = "/v1/users/passwd", operation_id = "setPassword",
    request_body = NewUser, responses((status = OK, body = User)))]
pub(super) async fn set_password(State(admin): Shared, Body(user): Body<NewUser>) -> Reply<User> {
    let store = admin.host.store().await?;
    let user = admin.accounts.set_password(&store, &user).await?;
    tracing::info!(
        protocol = user.protocol,
        user = user.name,
        "changed a password"
    );
    Ok(Json(user))
}

/// Remove an account, and end its sessions
#[utoipa::path(post, path = "/v1/users/remove", operation_id = "removeUser",
    request_body = User, responses((status = OK, body = User)))]
pub(super) async fn remove(State(admin): Shared, Body(user): Body<User>) -> Reply<User> {
    admin
        .accounts
        .remove(&admin.host.store().await?, &user)
        .await?;
    tracing::info!(
        protocol = user.protocol,
        user = user.name,
        "removed an account"
    );
    Ok(Json(user))
}

/// The bridges' accounts
#[utoipa::path(get, path = "/v1/users", operation_id = "listUsers",
    params(UserQuery), responses((status = OK, body = Users)))]
pub(super) async fn list(State(admin): Shared, Query(query): Query<UserQuery>) -> Reply<Users> {
    let (store, only) = (admin.host.store().await?, query.protocol.as_deref());
    Ok(Json(admin.accounts.list(&store, only).await?))
}
