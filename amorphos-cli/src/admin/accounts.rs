//! Work on the bridges' accounts. The routes and the commands on a stopped host both do it here, so
//! that they give the same results.

use std::collections::BTreeMap;

use amorphos::Failure;
use amorphos::store::Store;
use amorphos_bridge::Accounts;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::problem::Problem;
use super::schema;
use crate::config::{BRIDGES, Settings};

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct User {
    #[schema(value_type = schema::Bridge)]
    pub(crate) protocol: String,
    pub(crate) name: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewUser {
    #[schema(value_type = schema::Bridge)]
    pub(crate) protocol: String,
    /// 1 to 64 bytes, without control characters.
    pub(crate) name: String,
    /// 1 to 1,024 bytes, without control characters.
    pub(crate) password: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Users {
    pub(crate) users: Vec<User>,
}

/// The accounts of every bridge, switched on or not.
pub(crate) struct BridgeAccounts(BTreeMap<&'static str, Accounts>);

impl BridgeAccounts {
    pub(crate) fn new(settings: &Settings) -> Self {
        let bridges = settings.services.bridges.iter().map(|entry| &entry.bridge);
        Self(bridges.map(|one| (one.name(), one.accounts())).collect())
    }

    /// Makes the tables too, which a host has only once a bridge has run.
    async fn open(&self, store: &Store, protocol: &str) -> Result<&Accounts, Problem> {
        let accounts = self.0.get(protocol).ok_or_else(|| {
            let known = BRIDGES.join(", ");
            Problem::invalid(format!(
                "there is no bridge {protocol:?}; choose from {known}"
            ))
        })?;
        let migrated = store.migrate(&amorphos_bridge::SCHEMA).await;
        migrated.map_err(Problem::unavailable)?;
        Ok(accounts)
    }

    pub(crate) async fn add(&self, store: &Store, user: &NewUser) -> Result<User, Problem> {
        let accounts = self.open(store, &user.protocol).await?;
        let added = accounts.add(store, &user.name, &user.password).await;
        Ok(User {
            protocol: user.protocol.clone(),
            name: added.map_err(problem)?.name().into(),
        })
    }

    pub(crate) async fn set_password(
        &self,
        store: &Store,
        user: &NewUser,
    ) -> Result<User, Problem> {
        let accounts = self.open(store, &user.protocol).await?;
        let changed = accounts
            .set_password(store, &user.name, &user.password)
            .await;
        found(changed, &user.protocol, &user.name)
    }

    pub(crate) async fn remove(&self, store: &Store, user: &User) -> Result<User, Problem> {
        let accounts = self.open(store, &user.protocol).await?;
        found(
            accounts.remove(store, &user.name).await,
            &user.protocol,
            &user.name,
        )
    }

    pub(crate) async fn list(&self, store: &Store, only: Option<&str>) -> Result<Users, Problem> {
        let mut users = Vec::new();
        for protocol in only.map_or(BRIDGES.to_vec(), |protocol| vec![protocol]) {
            let accounts = self.open(store, protocol).await?.list(store).await;
            users.extend(accounts.map_err(problem)?.iter().map(|account| User {
                protocol: protocol.into(),
                name: account.name().into(),
            }));
        }
        Ok(Users { users })
    }
}

/// The user, if a change found the account.
fn found(changed: Result<bool, Failure>, protocol: &str, name: &str) -> Result<User, Problem> {
    if !changed.map_err(problem)? {
        let reason = format!("{protocol} has no user {name:?}");
        return Err(Problem::new(StatusCode::NOT_FOUND, "not-found", reason));
    }
    Ok(User {
        protocol: protocol.into(),
        name: name.into(),
    })
}

fn problem(failure: Failure) -> Problem {
    let (status, kind) = match failure.code() {
        "invalid-payload" => (StatusCode::BAD_REQUEST, "invalid"),
        "name-taken" => (StatusCode::CONFLICT, "name-taken"),
        "too-large" => (StatusCode::PAYLOAD_TOO_LARGE, "too-large"),
        "overloaded" => (StatusCode::TOO_MANY_REQUESTS, "overloaded"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
    };
    Problem::new(status, kind, failure.reason())
}
