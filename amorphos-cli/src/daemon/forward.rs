//! `[[service]]`: handing verified requests to a program over HTTP. See `docs/admin-api.md`.

use std::collections::{BTreeMap, BTreeSet};

use amorphos::{Address, Context, Failure, Payload, Protocol, Request, Service};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use reqwest::{Body, Client, StatusCode, header};

use super::guards::Guards;
use crate::config::{Forwarded, Settings};
use crate::http_client;

struct Endpoint {
    entry: Forwarded,
    client: Client,
}

pub(super) fn protocols(settings: &Settings, guards: &Guards) -> Result<Vec<Protocol>, String> {
    let entries = &settings.services.forwarded;
    let client = http_client::new(
        match entries.iter().any(|entry| entry.url.scheme() == "https") {
            true => http_client::roots(&settings.federation.trusted)?,
            false => rustls::RootCertStore::empty(),
        },
    )?;
    let (mut protocols, mut versions) = (BTreeMap::new(), BTreeSet::new());
    for entry in entries {
        let (name, version) = (&entry.protocol, entry.version.to_string());
        let is_new = versions.insert((name, version.clone()));
        let protocol = match protocols.remove(name) {
            None => Protocol::new(name, &version),
            Some(known) if is_new => Protocol::also_version(known, &version),
            Some(known) => known,
        };
        let service = service(entry, client.clone()).guard(guards.of(&entry.name()));
        protocols.insert(name, protocol.service(service));
    }
    Ok(protocols.into_values().collect())
}

fn service(entry: &Forwarded, client: Client) -> Service<Endpoint> {
    let endpoint = Endpoint {
        entry: entry.clone(),
        client,
    };
    let mut service = Service::with_state(&entry.service, endpoint);
    for action in &entry.actions {
        let name = action.clone();
        let handler = move |cx, payload| forward(cx, name.clone(), payload);
        service = match entry.durable {
            true => service.durable_action(action.as_str(), handler),
            false => service.action(action.as_str(), handler),
        };
    }
    service
}

async fn forward(
    cx: Context<Endpoint>,
    action: String,
    payload: Payload,
) -> Result<Payload, Failure> {
    let Endpoint { entry, client } = cx.state();
    // The names as configured, however the sender spelt them.
    let to = Address::new(
        cx.host().name().clone(),
        &entry.protocol,
        &entry.service,
        &action,
    );
    let message = Request::new(cx.sender().clone(), cx.request().id(), to, payload);
    let mut request = client
        .post(entry.url.clone())
        .header(header::CONTENT_TYPE, "application/json");
    if let Some(token) = &entry.authorization {
        request = request.header(header::AUTHORIZATION, token);
    }

    let limit = cx.host().limits().packet.payload_bytes;
    let exchange = async {
        let response = request.body(message.to_json()).send().await;
        let response = response.map_err(|error| down(entry, &http_client::cause(&error)))?;
        let status = response.status();
        match Limited::new(Body::from(response), limit).collect().await {
            Ok(body) => answer(entry, status, &body.to_bytes()),
            Err(error) if error.is::<LengthLimitError>() => Err(Failure::too_large(format!(
                "the answer is over the limit payload-bytes of {limit}"
            ))),
            Err(error) => Err(down(entry, &http_client::cause(&*error))),
        }
    };
    let outcome = tokio::time::timeout(entry.timeout, exchange).await;
    outcome.unwrap_or_else(|_| Err(down(entry, "it did not answer within its `timeout`")))
}

fn answer(entry: &Forwarded, status: StatusCode, body: &[u8]) -> Result<Payload, Failure> {
    let text = str::from_utf8(body).ok();
    let payload = text.and_then(|text| text.trim_start_matches('\u{feff}').parse::<Payload>().ok());
    if let Some(failure) = payload.as_ref().and_then(Payload::failure) {
        return Err(failure);
    }
    let said = format!("the service answered with HTTP status {}", status.as_u16());
    match status.as_u16() {
        200..300 if body.is_empty() => Ok(Payload::default()),
        200..300 => payload.ok_or_else(|| broken(entry, "its answer is not a JSON object")),
        400 | 422 => Err(Failure::invalid_payload(said)),
        403 => Err(Failure::forbidden(said)),
        413 => Err(Failure::too_large(said)),
        429 => Err(Failure::overloaded(said)),
        502..=504 => Err(down(entry, &said)),
        // A 404 or 401 is this host's mistake, so the sender should keep its message and retry.
        _ => Err(broken(entry, &said)),
    }
}

/// Where the program runs, and why it is down, is for the log and not for other hosts.
fn down(entry: &Forwarded, cause: &str) -> Failure {
    tracing::warn!(
        service = entry.name(),
        cause,
        "a [[service]] cannot be reached"
    );
    Failure::unavailable("the service is down just now")
}

fn broken(entry: &Forwarded, cause: &str) -> Failure {
    tracing::error!(service = entry.name(), cause, "a [[service]] failed");
    Failure::internal()
}
