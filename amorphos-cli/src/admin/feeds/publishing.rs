//! `POST /v1/publish` and `POST /v1/erase`. A number is given only once its event is on disk.

use amorphos::Payload;
use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::admin::extract::Body;
use crate::admin::messages::{MOST_PER_SEND, idempotency_key, key_at};
use crate::admin::problem::Problem;
use crate::admin::schema;
use crate::admin::state::{Reply, Shared};

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Publish {
    pub(crate) protocol: String,
    pub(crate) feed: String,
    #[serde(default)]
    pub(crate) topic: String,
    #[schema(value_type = Option<schema::Payload>)]
    pub(crate) payload: Option<Payload>,
    /// In place of `payload`: published in this order, all or none.
    #[schema(value_type = Option<Vec<schema::Payload>>, max_items = 1000)]
    pub(crate) payloads: Option<Vec<Payload>>,
    /// With `Idempotency-Key`: how many payloads of a longer input come before these. Each then
    /// counts by itself, by its place in that input.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) offset: Option<u64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Published {
    /// Left out for `payloads`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    number: Option<u64>,
    pub(crate) numbers: Vec<u64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Erase {
    pub(crate) protocol: String,
    pub(crate) feed: String,
    #[serde(default)]
    pub(crate) topic: String,
    pub(crate) number: u64,
    /// Also add an event that tells followers to delete their copies.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) tell: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Erased {
    /// False if there was no such event, or it had no payload left.
    pub(crate) erased: bool,
    /// With `tell`: the number of the event that tells followers, unless there was no such event.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub(crate) told_in: Option<u64>,
}

/// Add events to a topic of one of this host's feeds
#[utoipa::path(post, path = "/v1/publish", operation_id = "publish",
    params(("Idempotency-Key" = Option<String>, Header, nullable = false,
        description = "For 7 days a repeat gives the same numbers and stores nothing. Other content is refused.")),
    request_body = Publish, responses((status = OK, body = Published)))]
pub(super) async fn publish(
    State(admin): Shared,
    headers: HeaderMap,
    Body(new): Body<Publish>,
) -> Reply<Published> {
    let is_single = new.payloads.is_none();
    let payloads = match (new.payload, new.payloads) {
        (payload, None) => vec![payload.unwrap_or_default()],
        (None, Some(payloads)) if payloads.len() <= MOST_PER_SEND => payloads,
        (None, Some(_)) => {
            let reason = format!("`payloads` takes {MOST_PER_SEND} at most");
            return Err(Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "too-large",
                reason,
            ));
        }
        _ => return Err(Problem::invalid("give `payload` or `payloads`, not both")),
    };
    let feed = format!("{}/{}", new.protocol, new.feed);
    let (host, count) = (&admin.host, payloads.len() as u64);
    let all = || host.feeds().publish_all(&feed, &new.topic, &payloads);
    let ending_at = |last: u64| Vec::from_iter(last + 1 - count..=last);
    let numbers = match (idempotency_key(&headers)?, new.offset) {
        (None, Some(_)) => {
            return Err(Problem::invalid(
                "`offset` needs the header Idempotency-Key",
            ));
        }
        (None, None) => ending_at(all().await?),
        (Some(key), Some(offset)) if count > 0 => {
            let one = |(place, payload): (u128, &Payload)| {
                (host.publish(&feed, &new.topic, payload)).idempotency_key(key_at(key, place))
            };
            let each = Vec::from_iter((u128::from(offset)..).zip(&payloads).map(one));
            host.feeds().publish_each(each).await?
        }
        (Some(key), _) => ending_at(all().idempotency_key(key_at(key, 0)).await?),
    };
    let number = numbers.first().copied().filter(|_| is_single);
    Ok(Json(Published { number, numbers }))
}

/// Delete the payload of an event, and keep its number
#[utoipa::path(post, path = "/v1/erase", operation_id = "erase",
    request_body = Erase, responses((status = OK, body = Erased)))]
pub(super) async fn erase(State(admin): Shared, Body(event): Body<Erase>) -> Reply<Erased> {
    let (
        feed,
        Erase {
            topic,
            number,
            tell,
            ..
        },
    ) = (format!("{}/{}", event.protocol, event.feed), event);
    let feeds = admin.host.feeds();
    let (erased, told_in) = if tell {
        let erasure = feeds.erase_and_tell(&feed, &topic, number).await?;
        (erasure.had_payload, erasure.told_in)
    } else {
        (feeds.erase(&feed, &topic, number).await?, None)
    };
    tracing::info!(
        feed,
        ?topic,
        number,
        erased,
        told_in,
        "asked to erase an event"
    );
    Ok(Json(Erased { erased, told_in }))
}
