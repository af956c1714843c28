//! `POST /v1/sign` and `POST /v1/verify`. A statement that does not hold is an error, so that no
//! caller can overlook it.

use amorphos::statements::Statement;
use amorphos::{HostName, Payload};
use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::Body;
use super::schema;
use super::state::{Reply, Shared};
use crate::duration::{self, DurationText};

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ToSign {
    /// What the statement is for, such as `blog/post`.
    pub(crate) r#type: String,
    #[serde(default)]
    #[schema(value_type = schema::Payload)]
    pub(crate) payload: Payload,
    /// The only host that is to accept it.
    #[schema(value_type = Option<schema::HostName>)]
    pub(crate) r#for: Option<HostName>,
    #[schema(value_type = Option<schema::Duration>)]
    pub(crate) expires: Option<DurationText>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Signed {
    pub(crate) statement: String,
    /// Says that the copy of the host information must be published again.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub(crate) warning: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ToVerify {
    /// The type that the statement must have.
    pub(crate) r#type: String,
    pub(crate) statement: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Verified {
    /// The host that signed it.
    #[schema(value_type = schema::HostName)]
    host: HostName,
    r#type: String,
    #[schema(format = DateTime)]
    signed_at: String,
    /// This host's name, if the statement is for this host alone.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, nullable = false)]
    r#for: Option<HostName>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(format = DateTime, nullable = false)]
    expires_at: Option<String>,
    #[schema(value_type = schema::Payload)]
    payload: Payload,
}

/// Make a statement that any host can check
#[utoipa::path(post, path = "/v1/sign", operation_id = "sign",
    request_body = ToSign, responses((status = OK, body = Signed)))]
pub(super) async fn sign(State(admin): Shared, Body(wanted): Body<ToSign>) -> Reply<Signed> {
    let mut signing = admin.host.sign(&wanted.r#type, &wanted.payload);
    if let Some(host) = &wanted.r#for {
        signing = signing.for_host(host);
    }
    if let Some(life) = wanted.expires {
        signing = signing.expires_in(life.0);
    }
    let statement = signing.await?.to_string();
    let unpublished = admin.host.check_statement_key().await.err();
    let warning = unpublished.map(|error| error.to_string());
    Ok(Json(Signed { statement, warning }))
}

/// Check a statement, and get what it says
#[utoipa::path(post, path = "/v1/verify", operation_id = "verify",
    request_body = ToVerify, responses((status = OK, body = Verified)))]
pub(super) async fn verify(State(admin): Shared, Body(shown): Body<ToVerify>) -> Reply<Verified> {
    let statement: Statement = shown.statement.trim().to_owned().into();
    let verified = admin.host.verify(&shown.r#type, &statement).await?;
    Ok(Json(Verified {
        host: verified.host,
        r#type: shown.r#type,
        signed_at: duration::date(verified.signed_at),
        r#for: verified.for_host,
        expires_at: verified.expires_at.map(duration::date),
        payload: verified.payload,
    }))
}
