//! Serves a file's bytes over HTTP, to the holder of a ticket. They are always an opaque download,
//! whatever the file's name and type say. A reader that stops reading, or may no longer read, is cut off.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amorphos_core::{Failure, HostName};
use axum::Router;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::request::Parts;
use http::{StatusCode, header};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};

use super::objects::Chunks;
use super::serving::{Server, path};
use crate::base::{Refusal, clock};
use crate::identity::token;
use crate::net::HangUp;
use crate::rpc::Host;

const RECHECK_EVERY: Duration = Duration::from_secs(5);

pub(super) fn routes(host: &Host) -> Router {
    Server::of(host).has_route.store(true, Relaxed);
    let route = Router::new().route(&path("{id}"), get(download));
    route.with_state(host.clone())
}

fn refusal(failure: impl Into<Failure>) -> Refusal {
    match failure.into() {
        failure if failure.is_retryable() => Refusal::unavailable(failure.reason()),
        failure => Refusal::forbidden(failure.reason()),
    }
}

async fn download(
    State(host): State<Host>,
    Path(id): Path<String>,
    mut request: Parts,
) -> Result<Response, Refusal> {
    let given = |name| request.headers.get(name)?.to_str().ok();
    let ticket = given(header::AUTHORIZATION).and_then(|value| value.strip_prefix("Bearer "));
    let (keyring, now) = (host.engine().identity.keyring(), clock::seconds());
    let claims = token::read(&keyring, ticket.unwrap_or_default(), &path(&id), now);
    let claims = claims.map_err(|_| Refusal::unauthorized("open the file for a new ticket"))?;
    let (server, reader) = (Server::of(&host), claims.sub);
    let permit = server.downloads.admit(&reader);
    let permit = permit.map_err(Refusal::overloaded)?;
    let file = server.readable(&host, &reader, &id).await;
    let file = file.map_err(refusal)?;

    let mut response = Response::builder()
        .header(header::CONTENT_TYPE, "application/octet-stream")
        .header(header::CONTENT_DISPOSITION, "attachment")
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .header(header::CACHE_CONTROL, "no-store")
        .header(header::ACCEPT_RANGES, "bytes")
        // nginx would otherwise copy the file to its own disk.
        .header("x-accel-buffering", "no");
    let range = match given(header::RANGE).and_then(|text| range_of(text, file.bytes)) {
        None => 0..file.bytes,
        Some(range) if range.is_empty() => {
            let length = [(header::CONTENT_RANGE, format!("bytes */{}", file.bytes))];
            return Ok((StatusCode::RANGE_NOT_SATISFIABLE, length).into_response());
        }
        Some(range) => {
            let span = format!("bytes {}-{}/{}", range.start, range.end - 1, file.bytes);
            response = response.status(206).header(header::CONTENT_RANGE, span);
            range
        }
    };
    let response = response.header(header::CONTENT_LENGTH, range.end - range.start);
    let objects = server.own.objects().await.map_err(refusal)?;
    let chunks = objects.read(&file, range).await.map_err(refusal)?;

    // A body is not polled while its reader stalls, so a task has to notice that.
    let (sender, mut receiver) = mpsc::channel(1);
    let (in_body, body_dropped) = oneshot::channel::<()>();
    let hang_up = request.extensions.remove::<HangUp>();
    host.clone().spawn(async move {
        let patience = host.limits().write_timeout;
        let fed = feed(&host, &reader, &id, chunks, sender).await;
        if fed.is_none() || timeout(patience, body_dropped).await.is_err() {
            hang_up.inspect(HangUp::now);
        }
        drop(permit);
    });
    let body = stream::poll_fn(move |cx| {
        let _kept = &in_body;
        receiver.poll_recv(cx)
    });
    let response = response.body(Body::from_stream(body.map(Ok::<_, Refusal>)));
    Ok(response.expect("the headers are valid"))
}

/// Gives `None` if the transfer must be cut off.
async fn feed(
    host: &Host,
    reader: &HostName,
    id: &str,
    mut chunks: Chunks,
    body: mpsc::Sender<Bytes>,
) -> Option<()> {
    let (server, mut checked) = (Server::of(host), Instant::now());
    let patience = host.limits().write_timeout;
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.inspect_err(|error| tracing::warn!(%error, id, "cannot send a file"));
        if checked.elapsed() >= RECHECK_EVERY {
            server.readable(host, reader, id).await.ok()?;
            checked = Instant::now();
        }
        let room = timeout(patience, body.reserve()).await;
        let (Ok(room), chunk) = (room.ok()?, chunk.ok()?) else {
            // The connection has gone, or the request was a HEAD.
            break;
        };
        server.sent_bytes.fetch_add(chunk.len() as u64, Relaxed);
        room.send(chunk);
    }
    Some(())
}

/// The one range that a `Range` header names, within `length`. Anything else is to be ignored.
fn range_of(header: &str, length: u64) -> Option<Range<u64>> {
    let number = |text: &str| text.trim().parse::<u64>().ok();
    Some(match header.strip_prefix("bytes=")?.split_once('-')? {
        ("", count) => length.saturating_sub(number(count)?)..length,
        (first, "") => number(first)?..length,
        (first, last) => number(first)?..number(last)?.saturating_add(1).min(length),
    })
}
