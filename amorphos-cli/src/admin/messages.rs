//! `POST /v1/call` and `POST /v1/send`. Payloads pass through as written.

use amorphos::{Address, HostName, Payload};
use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::Body;
use super::problem::Problem;
use super::schema;
use super::state::{Reply, Shared};
use crate::duration::DurationText;

pub(crate) const MOST_PER_SEND: usize = 1000;

// The address is spelt out twice because serde's `flatten` would parse the payload.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Call {
    #[schema(value_type = schema::HostName)]
    pub(crate) host: HostName,
    pub(crate) protocol: String,
    pub(crate) service: String,
    pub(crate) action: String,
    #[serde(default)]
    #[schema(value_type = schema::Payload)]
    pub(crate) payload: Payload,
    #[schema(value_type = Option<schema::Duration>)]
    pub(crate) timeout: Option<DurationText>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Answer {
    #[schema(value_type = schema::Payload)]
    pub(crate) payload: Payload,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) struct Send {
    #[schema(value_type = schema::HostName)]
    pub(crate) host: HostName,
    pub(crate) protocol: String,
    pub(crate) service: String,
    pub(crate) action: String,
    #[schema(value_type = Option<schema::Payload>)]
    pub(crate) payload: Option<Payload>,
    /// In place of `payload`: stored in this order, all or none.
    #[schema(value_type = Option<Vec<schema::Payload>>, max_items = 1000)]
    pub(crate) payloads: Option<Vec<Payload>>,
    /// Messages to one host with the same key take effect in order.
    pub(crate) order_key: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Stored {
    /// Left out for `payloads`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    id: Option<String>,
    pub(crate) ids: Vec<String>,
}

/// Make a request, and wait for its answer
#[utoipa::path(post, path = "/v1/call", operation_id = "call",
    request_body = Call, responses((status = OK, body = Answer)))]
pub(super) async fn call(State(admin): Shared, Body(call): Body<Call>) -> Reply<Answer> {
    let to = Address::new(call.host, &call.protocol, &call.service, &call.action);
    let mut calling = admin.host.call(to, &call.payload);
    if let Some(DurationText(timeout)) = call.timeout {
        calling = calling.timeout(timeout);
    }
    Ok(Json(Answer {
        payload: calling.await?,
    }))
}

/// Store requests, to be sent until they are answered
#[utoipa::path(post, path = "/v1/send", operation_id = "send",
    request_body = Send, responses((status = OK, body = Stored)))]
pub(super) async fn send(State(admin): Shared, Body(send): Body<Send>) -> Reply<Stored> {
    let host = &admin.host;
    let too_large = |reason| Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "too-large", reason);
    let is_batch = send.payloads.is_some();
    let payloads = match (send.payload, send.payloads) {
        (Some(_), Some(_)) => {
            return Err(Problem::invalid("give `payload` or `payloads`, not both"));
        }
        (single, None) => vec![single.unwrap_or_default()],
        (None, Some(batch)) if batch.len() > MOST_PER_SEND => {
            return Err(too_large(format!(
                "`payloads` takes {MOST_PER_SEND} at most"
            )));
        }
        (None, Some(batch)) => batch,
    };
    for (index, payload) in payloads.iter().enumerate().filter(|_| is_batch) {
        let checked = host.limits().packet.check_payload(payload);
        checked.map_err(|failure| too_large(format!("payloads[{index}]: {}", failure.reason())))?;
    }
    let to = Address::new(send.host, &send.protocol, &send.service, &send.action);
    let sends = payloads.iter().map(|payload| match &send.order_key {
        Some(key) => host.send(&to, payload).order_key(key),
        None => host.send(&to, payload),
    });
    let receipts = host.outbox().send_all(sends.collect::<Vec<_>>()).await?;
    let ids: Vec<_> = receipts.iter().map(ToString::to_string).collect();
    let id = ids.first().filter(|_| !is_batch).cloned();
    Ok(Json(Stored { id, ids }))
}
