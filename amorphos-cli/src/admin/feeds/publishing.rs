//! `POST /v1/publish` and `POST /v1/erase`. A number is given only once its event is on disk.

use amorphos::Payload;
use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::admin::extract::Body;
use crate::admin::messages::MOST_PER_SEND;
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
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Erased {
    /// False if there was no such event, or it had no payload left.
    pub(crate) erased: bool,
}

/// Add events to a topic of one of this host's feeds
#[utoipa::path(post, path = "/v1/publish", operation_id = "publish",
    request_body = Publish, responses((status = OK, body = Published)))]
pub(super) async fn publish(State(admin): Shared, Body(new): Body<Publish>) -> Reply<Published> {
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
    let last = admin
        .host
        .feeds()
        .publish_all(&feed, &new.topic, &payloads)
        .await?;
    Ok(Json(Published {
        number: is_single.then_some(last),
        numbers: (last + 1 - payloads.len() as u64..=last).collect(),
    }))
}

/// Delete the payload of an event, and keep its number
#[utoipa::path(post, path = "/v1/erase", operation_id = "erase",
    request_body = Erase, responses((status = OK, body = Erased)))]
pub(super) async fn erase(State(admin): Shared, Body(event): Body<Erase>) -> Reply<Erased> {
    let (feed, Erase { topic, number, .. }) = (format!("{}/{}", event.protocol, event.feed), event);
    let erased = admin.host.feeds().erase(&feed, &topic, number).await?;
    tracing::info!(feed, ?topic, number, erased, "asked to erase an event");
    Ok(Json(Erased { erased }))
}
