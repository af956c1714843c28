//! Fetching from an owner that breaks off, is slow, is wrong, or cannot be dialled.

use std::sync::Arc;
use std::time::Duration;

use amorphos::files::Reference;
use amorphos::{Context, ErrorKind, Failure, Host, Limits, Protocol, Service};
use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn};
use axum::response::{Html, IntoResponse, Response};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use super::{Hosts, MIB, assert_fails, assert_gets, bytes_in, content, files_in, share};
use crate::support::daemon::Port;
use crate::support::federation::{Over, name};
use crate::support::mock::{Mock, acceptor};
use crate::support::wait::until;

const OWNER: &str = "owner.example";

/// Given a response's head and its whole body, gives what the reader gets.
type Tamper = fn(axum::http::response::Parts, Bytes) -> Response;

/// An owner behind a proxy that tampers with downloads, and a reader.
struct Scene {
    hosts: Hosts,
    owner: Host,
    reader: Host,
    /// The `Range` of each download.
    ranges: Arc<Mutex<Vec<String>>>,
}

impl Scene {
    async fn start(write_timeout: u64, tamper: Tamper) -> Self {
        let (hosts, mut limits) = (Hosts::new(Over::HttpsJwt), Limits::default());
        let port = TcpListener::bind("127.0.0.1:0").await.unwrap();
        hosts.federation.resolve(OWNER, port.local_addr().unwrap());
        limits.write_timeout = Duration::from_secs(write_timeout);
        let config = hosts.config("b.example").limits(limits);
        let (owner, reader) = tokio::join!(hosts.start(OWNER), hosts.start_with(config));

        let ranges = Arc::new(Mutex::new(Vec::new()));
        let noted = ranges.clone();
        let proxy = from_fn(move |request: Request, next: Next| {
            let range = request.headers().get("range").cloned();
            (noted.lock()).extend(range.iter().map(|one| one.to_str().unwrap().to_owned()));
            async move {
                let response = next.run(request).await;
                if range.is_none() {
                    return response;
                }
                let (head, body) = response.into_parts();
                tamper(head, to_bytes(body, usize::MAX).await.unwrap())
            }
        });
        let routes = TowerToHyperService::new(owner.router().layer(proxy));
        let authority = hosts.federation.loopback.authority();
        let issued = authority.issue(&name(OWNER)).unwrap();
        let tls = acceptor(&issued.certificate, &issued.key);
        tokio::spawn(async move {
            while let Ok((socket, _)) = port.accept().await {
                let (handshake, routes) = (tls.accept(socket), routes.clone());
                tokio::spawn(async move {
                    let stream = TokioIo::new(handshake.await.ok()?);
                    let http = hyper::server::conn::http1::Builder::new();
                    http.serve_connection(stream, routes).await.ok()
                });
            }
        });
        Self {
            hosts,
            owner,
            reader,
            ranges,
        }
    }

    fn cache(&self) -> std::path::PathBuf {
        self.hosts.path("b.example", "file-cache")
    }
}

fn streamed(
    mut head: axum::http::response::Parts,
    chunks: impl Stream<Item = Bytes> + Send + 'static,
) -> Response {
    head.headers.remove("content-length");
    let body = Body::from_stream(chunks.map(Ok::<_, std::io::Error>));
    Response::from_parts(head, body)
}

/// Lets time pass at once, while nothing is on its way.
async fn skip(seconds: u64) {
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(seconds)).await;
    tokio::time::resume();
}

#[tokio::test]
async fn a_download_that_breaks_goes_on_from_where_it_was() {
    let cut: Tamper = |head, body| streamed(head, stream::iter([body.slice(..MIB)]));
    let (scene, bytes) = (Scene::start(30, cut).await, content(3 * MIB));
    assert_gets(&scene.reader, &share(&scene.owner, &bytes).await, &bytes).await;
    let ranges = ["bytes=0-", "bytes=1048576-", "bytes=2097152-"];
    assert_eq!(*scene.ranges.lock(), ranges);
}

#[tokio::test]
async fn a_download_that_falls_silent_is_taken_up_again() {
    let hang: Tamper = |head, body| match body.len() > MIB {
        true => streamed(
            head,
            stream::iter([body.slice(..MIB)]).chain(stream::pending()),
        ),
        false => streamed(head, stream::iter([body])),
    };
    let (scene, bytes) = (Scene::start(300, hang).await, content(2 * MIB));
    let file = share(&scene.owner, &bytes).await;
    tokio::join!(assert_gets(&scene.reader, &file, &bytes), async {
        let has_half = async || scene.reader.files().stats().fetched_bytes == MIB as u64;
        until("half has come", has_half).await;
        skip(301).await;
    });
    assert_eq!(*scene.ranges.lock(), ["bytes=0-", "bytes=1048576-"]);
}

#[tokio::test]
async fn wrong_bytes_and_too_many_bytes_are_errors_and_are_not_kept() {
    let wrong: Tamper = |head, body| streamed(head, stream::iter([vec![0; body.len()].into()]));
    let endless: Tamper = |head, body| streamed(head, stream::repeat(body));
    for (tamper, words) in [
        (wrong, "another hash"),
        (endless, "more than 1048576 bytes"),
    ] {
        let scene = Scene::start(30, tamper).await;
        let file = share(&scene.owner, &content(MIB)).await;
        let error = assert_fails(&scene.reader, &file, words).await;
        assert_eq!(error.kind(), ErrorKind::InvalidAnswer);
        assert!(files_in(&scene.cache()).is_empty());
        assert_eq!(scene.ranges.lock().len(), 1);
    }
}

#[tokio::test]
async fn a_reference_that_the_owner_disagrees_with_fails_before_any_download() {
    let scene = Scene::start(30, |head, body| (head, body).into_response()).await;
    let file = share(&scene.owner, &content(MIB)).await;
    let (mut short, mut other) = (file.clone(), file);
    (short.bytes, other.sha256) = (10, "0".repeat(64));
    for host in [&scene.reader, &scene.owner] {
        assert_fails(host, &short, "has 1048576 bytes, and not 10").await;
        assert_fails(host, &other, "another hash").await;
    }
    assert!(scene.ranges.lock().is_empty() && bytes_in(&scene.cache()) == 0);
}

#[tokio::test]
async fn behind_a_proxy_that_does_not_pass_the_path_the_bytes_come_in_parts() {
    let missing: Tamper = |_, _| StatusCode::NOT_FOUND.into_response();
    let page: Tamper = |_, _| Html("<p>Welcome").into_response();
    for tamper in [missing, page] {
        let (scene, bytes) = (Scene::start(30, tamper).await, content(MIB));
        for _ in 0..2 {
            assert_gets(&scene.reader, &share(&scene.owner, &bytes).await, &bytes).await;
        }
        assert_eq!(scene.ranges.lock().len(), 1);
    }
}

#[tokio::test]
async fn a_file_comes_from_a_host_with_no_open_port_within_small_limits() {
    let (hosts, closed) = (Hosts::new(Over::Any), Port::reserve());
    let site = Mock::start(&hosts.federation, "laptop.example").await;
    hosts.federation.resolve("closed.example", closed.address());
    let mut limits = Limits::default();
    limits.packet.payload_bytes = 16 << 10;
    let b = hosts
        .start_with(hosts.config("b.example").limits(limits))
        .await;
    let config = hosts
        .config("laptop.example")
        .endpoint(name("closed.example"));
    let authority = hosts.federation.loopback.authority();
    let issued = authority.issue(&name("closed.example")).unwrap();
    let [chain, key] = [issued.certificate, issued.key].map(amorphos::net::Pem::text);
    let config = config
        .certificate(chain, key)
        .listen(([127, 0, 0, 1], 0).into());
    let copy = hosts.start_with(config.clone()).await;
    let info = copy.info();
    copy.shutdown().await;
    site.script(move |_| Some(axum::Json(info.clone())));
    let laptop = hosts
        .start_with(config.keep_linked([b.name().clone()]))
        .await;
    let is_linked = async || b.peers().iter().any(|peer| !peer.links.is_empty());
    until("the laptop has dialled", is_linked).await;

    let bytes = content(MIB);
    assert_gets(&b, &share(&laptop, &bytes).await, &bytes).await;
    assert!(laptop.stats().messages_received > 64);
}

/// A reader of four bytes from an owner that answers `read` as it is told.
async fn from_scripted<F>(
    read: impl Fn(Context, Value) -> F + Send + Sync + 'static,
) -> (Host, Reference)
where
    F: Future<Output = Result<Value, Failure>> + Send + 'static,
{
    const SHA256: &str = "9f86d081884c7d659a2feaa0c55ad015a3bf4f1b2b0b822cd15d6c15b0f00a08";
    let open =
        async |_: Context, _: Value| Ok(json!({"sha256": SHA256, "bytes": 4, "part-bytes": 1}));
    let files = Service::new("files")
        .action("open", open)
        .action("read", read);
    let network = amorphos::testing::Network::new();
    let protocol = Protocol::new("amorphos-files", "1.0.0").service(files);
    network.start(OWNER, [protocol]).await.unwrap();
    let file = json!({"host": OWNER, "id": "x", "sha256": SHA256, "bytes": 4});
    let reader = network.start("b.example", []).await.unwrap();
    (reader, serde_json::from_value(file).unwrap())
}

#[tokio::test(start_paused = true)]
async fn a_slow_transfer_arrives_and_one_that_makes_no_progress_times_out() {
    static ONE_AT_A_TIME: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let (reader, file) = from_scripted(async |_, wanted: Value| {
        let Ok(_turn) = ONE_AT_A_TIME.try_lock() else {
            return Err(Failure::unavailable("one at a time"));
        };
        tokio::time::sleep(Duration::from_secs(25)).await;
        let offset = wanted["offset"].as_u64().unwrap() as usize;
        let letters = ["dA==", "ZQ==", "cw==", "dA=="];
        Ok(json!({"data": letters[offset]}))
    })
    .await;
    let began = tokio::time::Instant::now();
    assert_gets(&reader, &file, b"test").await;
    assert!(began.elapsed() >= Duration::from_secs(100));

    let (reader, file) = from_scripted(|_, _| std::future::pending()).await;
    let error = assert_fails(&reader, &file, "makes no progress").await;
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    let (reader, file) = from_scripted(async |_, _| Ok(json!({"data": ""}))).await;
    assert_fails(&reader, &file, "ends too soon").await;
}

#[tokio::test]
async fn an_owner_of_an_older_release_is_explained() {
    let hosts = Hosts::new(Over::Memory);
    let older = hosts.federation.builder(hosts.config("a.example"));
    let older = older.middleware(async |_, _| Err(Failure::new("unknown-protocol", "none such")));
    let (a, b) = (older.start().await.unwrap(), hosts.start("b.example").await);
    let error = assert_fails(&b, &share(&a, b"x").await, "unknown-protocol").await;
    assert!(error.advice().unwrap().contains("serves no files"));
}

#[tokio::test]
async fn an_owner_that_is_down_from_the_start_is_not_waited_for() {
    let hosts = Hosts::new(Over::Any);
    let (a, b) = hosts.pair().await;
    let file = share(&a, b"x").await;
    a.shutdown().await;
    let error = assert_fails(&b, &file, "cannot connect").await;
    assert_eq!(error.kind(), ErrorKind::Unreachable);
}
