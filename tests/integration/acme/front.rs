//! An authority's directory whose replies a test scripts, for what pebble cannot be made to say.

use std::sync::Arc;

use axum::response::Response;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::support::daemon::Site;
use crate::support::federation::name;
use crate::support::mock::acceptor;

/// Serves what `reply` gives for its own URL and a path, and returns the URL of `/dir`.
pub(super) async fn serve(
    site: &Site,
    reply: impl Fn(&str, &str) -> Response + Send + Sync + 'static,
) -> String {
    serve_with_bodies(site, move |base, path, _| reply(base, path)).await
}

/// Like [`serve`], for a `reply` that reads the request's body too.
pub(super) async fn serve_with_bodies(
    site: &Site,
    reply: impl Fn(&str, &str, &[u8]) -> Response + Send + Sync + 'static,
) -> String {
    let issued = site.authority().issue(&name("127.0.0.1")).unwrap();
    let tls = acceptor(&issued.certificate, &issued.key);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let base = format!("https://{}/", listener.local_addr().unwrap());
    let directory = format!("{base}dir");
    let reply = Arc::new(move |path: &str, body: &[u8]| reply(&base, path, body));
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let (handshake, reply) = (tls.accept(socket), reply.clone());
            let service = service_fn(move |request: hyper::Request<Incoming>| {
                let (reply, (head, body)) = (reply.clone(), request.into_parts());
                async move {
                    let body = body.collect().await?.to_bytes();
                    Ok::<_, hyper::Error>(reply(head.uri.path(), &body))
                }
            });
            tokio::spawn(async move {
                let stream = TokioIo::new(handshake.await.ok()?);
                http1::Builder::new()
                    .serve_connection(stream, service)
                    .await
                    .ok()
            });
        }
    });
    directory
}

/// A directory, with pebble's paths under `base`. It has no renewal information.
pub(super) fn directory(base: &str) -> Value {
    json!({
        "newNonce": format!("{base}nonce-plz"),
        "newAccount": format!("{base}sign-me-up"),
        "newOrder": format!("{base}order-plz"),
    })
}
