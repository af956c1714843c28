//! `POST /v1/stream`. The last line says how the stream ended, so a reply without one is cut off.

use std::convert::Infallible;

use amorphos::{Address, Payload};
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::Body;
use super::messages::Call;
use super::problem::Problem;
use super::schema;
use super::state::Shared;
use crate::duration::DurationText;

/// The most lines in one write.
const LINES_AT_ONCE: usize = 64;

/// One line of a stream.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum StreamLine {
    #[schema(value_type = schema::Payload)]
    Item(Payload),
    /// The stream is whole. Always true.
    End(bool),
    /// The stream ends here, and is not whole.
    Error(Problem),
}

impl StreamLine {
    fn text(&self) -> String {
        // Only a payload can hold a line break, and there it is white space.
        let json = serde_json::to_string(self).unwrap_or_default();
        json.replace(['\r', '\n'], " ") + "\n"
    }
}

/// Read a streaming action, a JSON line for each item
#[utoipa::path(post, path = "/v1/stream", operation_id = "stream", request_body = Call,
    responses((status = OK, body = StreamLine, content_type = "application/x-ndjson")))]
pub(super) async fn read(
    State(admin): Shared,
    Body(call): Body<Call>,
) -> Result<impl IntoResponse, Problem> {
    let to = Address::new(call.host, &call.protocol, &call.service, &call.action);
    let mut opening = admin.host.stream(to, &call.payload);
    if let Some(DurationText(timeout)) = call.timeout {
        opening = opening.timeout(timeout);
    }
    if let Some(service) = &call.from {
        opening = opening.from_service(service);
    }
    // A host that stops ends its streams with an error, so the reply needs no end of its own.
    let lines = stream::unfold(Some(opening.await?), async |items| {
        let mut items = items?;
        Some(match items.next().await {
            Some(Ok(item)) => (StreamLine::Item(item).text(), Some(items)),
            Some(Err(error)) => (StreamLine::Error(error.into()).text(), None),
            None => (StreamLine::End(true).text(), None),
        })
    });
    let writes = lines.ready_chunks(LINES_AT_ONCE);
    let writes = writes.map(|lines| Ok::<_, Infallible>(lines.concat()));
    Ok((
        [(header::CONTENT_TYPE, "application/x-ndjson")],
        axum::body::Body::from_stream(writes),
    ))
}
