//! `POST /v1/call`, with or without the address in its path, and `POST /v1/send`. Payloads pass through as written.

use amorphos::{Address, HostName, Payload};
use aws_lc_rs::digest::{SHA256, digest};
use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::extract::{Body, Query};
use super::problem::Problem;
use super::schema;
use super::state::{Reply, Shared};
use crate::duration::DurationText;

pub(crate) const MOST_PER_SEND: usize = 1000;
pub(crate) const KEY_HEADER: &str = "idempotency-key";
const KEY_BYTES: usize = 512;
/// What a place adds to a key at most: `#`, and 20 digits.
const PLACE_BYTES: usize = 21;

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
    /// The sender's service, for a host that serves only certain ones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) from: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct CallOptions {
    /// How long to wait for the answer, such as `5s`.
    #[param(value_type = Option<String>)]
    timeout: Option<DurationText>,
    /// The sender's service, for a host that serves only certain ones.
    from: Option<String>,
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
    /// The sender's service, for a host that serves only certain ones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) from: Option<String>,
    /// How long to wait before sending.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<schema::Duration>)]
    pub(crate) after: Option<DurationText>,
    /// With `Idempotency-Key`: how many payloads of a longer input come before these. Each then
    /// counts by itself, by its place in that input.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) offset: Option<u64>,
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
    if let Some(service) = &call.from {
        calling = calling.from_service(service);
    }
    Ok(Json(Answer {
        payload: calling.await?,
    }))
}

/// Make a request whose body is the payload, and get the answer's payload
#[utoipa::path(post, path = "/v1/call/{host}/{protocol}/{service}/{action}", operation_id = "callAction",
    params(("host" = String, Path), ("protocol" = String, Path), ("service" = String, Path),
        ("action" = String, Path), CallOptions),
    request_body = schema::Payload, responses((status = OK, body = schema::Payload)))]
pub(super) async fn call_action(
    admin: Shared,
    path: Result<Path<(HostName, String, String, String)>, PathRejection>,
    Query(CallOptions { timeout, from }): Query<CallOptions>,
    Body(payload): Body<Payload>,
) -> Reply<Payload> {
    let Path((host, protocol, service, action)) =
        path.map_err(|rejection| Problem::invalid(rejection.body_text()))?;
    let whole = Call {
        host,
        protocol,
        service,
        action,
        payload,
        timeout,
        from,
    };
    Ok(Json(call(admin, Body(whole)).await?.0.payload))
}

/// Store requests, to be sent until they are answered
#[utoipa::path(post, path = "/v1/send", operation_id = "send",
    params(("Idempotency-Key" = Option<String>, Header, nullable = false,
        description = "For 7 days a repeat gives the same ids and stores nothing. Other content is refused.")),
    request_body = Send, responses((status = OK, body = Stored)))]
pub(super) async fn send(
    State(admin): Shared,
    headers: HeaderMap,
    Body(send): Body<Send>,
) -> Reply<Stored> {
    let host = &admin.host;
    let too_large = |reason| Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "too-large", reason);
    let key = idempotency_key(&headers)?;
    if key.is_none() && send.offset.is_some() {
        return Err(Problem::invalid(
            "`offset` needs the header Idempotency-Key",
        ));
    }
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
    let places = u128::from(send.offset.unwrap_or(0))..;
    let sends = places.zip(&payloads).map(|(place, payload)| {
        let mut sending = host.send(&to, payload);
        if let Some(key) = &send.order_key {
            sending = sending.order_key(key);
        }
        if let Some(service) = &send.from {
            sending = sending.from_service(service);
        }
        if let Some(DurationText(delay)) = send.after {
            sending = sending.after(delay);
        }
        if let (Some(key), Some(_)) = (key, send.offset) {
            sending = sending.idempotency_key(key_at(key, place));
        }
        sending
    });
    let sends: Vec<_> = sends.collect();
    let receipts = match (key, send.offset) {
        (Some(key), None) => host.outbox().send_all_once(&key_at(key, 0), sends).await?,
        _ => host.outbox().send_all(sends).await?,
    };
    let ids: Vec<_> = receipts.iter().map(ToString::to_string).collect();
    let id = ids.first().filter(|_| !is_batch).cloned();
    Ok(Json(Stored { id, ids }))
}

/// The key of one place in an input. A request that counts as a whole has that of the first.
pub(super) fn key_at(key: &str, place: u128) -> String {
    if key.len() + PLACE_BYTES > KEY_BYTES {
        // The outbox takes no longer key than we do. The control character keeps a digest apart
        // from every key that is given.
        let digest = digest(&SHA256, key.as_bytes());
        let hex = digest.as_ref().iter().map(|byte| format!("{byte:02x}"));
        return format!("\u{1}{}#{}", String::from_iter(hex), place + 1);
    }
    format!("{key}#{}", place + 1)
}

pub(super) fn idempotency_key(headers: &HeaderMap) -> Result<Option<&str>, Problem> {
    let mut given = headers.get_all(KEY_HEADER).iter();
    let Some(first) = given.next() else {
        return Ok(None);
    };
    if given.next().is_some() {
        return Err(Problem::invalid("give one Idempotency-Key, not several"));
    }
    let key = str::from_utf8(first.as_bytes()).unwrap_or_default();
    check_key(key).map_err(Problem::invalid)?;
    Ok(Some(key))
}

pub(crate) fn check_key(key: &str) -> Result<String, String> {
    // A header would lose the spaces around it.
    match (1..=KEY_BYTES).contains(&key.len())
        && key.trim() == key
        && !key.contains(char::is_control)
    {
        true => Ok(key.into()),
        false => Err(format!(
            "an idempotency key is 1 to {KEY_BYTES} bytes of UTF-8, with no control character, and no space at either end"
        )),
    }
}
