//! The routes of the bridges' accounts. A change is logged, and a password never is.

use axum::Json;
use axum::extract::State;
use serde::Deserialize;

use super::accounts::{NewUser, User, Users};
use super::extract::{Body, Query};
use super::state::{Reply, Shared};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct UserQuery {
    protocol: Option<String>,
}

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

pub(super) async fn list(State(admin): Shared, Query(query): Query<UserQuery>) -> Reply<Users> {
    let (store, only) = (admin.host.store().await?, query.protocol.as_deref());
    Ok(Json(admin.accounts.list(&store, only).await?))
}
