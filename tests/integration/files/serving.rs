//! The owner's side, as another implementation sees it.

use std::time::Duration;

use amorphos::files::Reference;
use amorphos::{Host, HostList, Limits};
use axum::body::Body;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};

use super::{Hosts, MIB, assert_gets, content, files_in, share};
use crate::support::federation::Over;
use crate::support::mock::Mock;
use crate::support::schemas::assert_fits;
use crate::support::wait::until;

/// More than the buffers between two hosts hold, so that a download that is not read stays open.
const LARGE: usize = 24 * MIB;

struct Owner {
    hosts: Hosts,
    host: Host,
    client: Mock,
}

impl Owner {
    async fn start(write_timeout: u64) -> Self {
        let (hosts, mut limits) = (Hosts::new(Over::Any), Limits::default());
        limits.write_timeout = Duration::from_secs(write_timeout);
        let client = Mock::start(&hosts.federation, "client.example").await;
        let config = hosts.config("a.example").limits(limits);
        let host = hosts.start_with(config).await;
        Self {
            hosts,
            host,
            client,
        }
    }

    async fn ask(&self, reader: &str, action: &str, request: Value) -> Value {
        assert_fits("files", &format!("{action}-request"), &request);
        let to = format!("a.example/amorphos-files/files/{action}");
        let answer = self.host.call_as(reader, to, &request).await.unwrap();
        assert_fits("files", &format!("{action}-answer"), &answer);
        answer
    }

    async fn open(&self, reader: &str, file: &Reference) -> Value {
        self.ask(reader, "open", json!({"id": file.id})).await["download"].take()
    }

    async fn download(&self, opened: &Value, range: Option<&str>) -> Response<Incoming> {
        let stream = TokioIo::new(self.client.dial(&self.host).await);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await.unwrap();
        tokio::spawn(connection);
        let ticket = opened["ticket"].as_str().unwrap();
        let request = Request::get(opened["path"].as_str().unwrap())
            .header("host", "a.example")
            .header("authorization", format!("Bearer {ticket}"));
        let request = (range.into_iter()).fold(request, |all, one| all.header("range", one));
        let request = request.body(Body::empty()).unwrap();
        sender.send_request(request).await.unwrap()
    }

    async fn status(&self, opened: &Value) -> u16 {
        self.download(opened, None).await.status().as_u16()
    }
}

#[tokio::test]
async fn bytes_are_always_a_download_and_a_name_is_never_a_path() {
    let (a, bytes) = (Owner::start(30).await, content(MIB));
    let put = a.host.files().put(&bytes[..]).name("../../x");
    let file = put.media_type("text/html").allow(["*"]).await.unwrap();
    let response = a.download(&a.open("b.example", &file).await, None).await;
    for (name, value) in [
        ("content-type", "application/octet-stream"),
        ("content-disposition", "attachment"),
        ("x-content-type-options", "nosniff"),
    ] {
        assert_eq!(response.headers()[name], value);
    }
    assert!(response.collect().await.unwrap().to_bytes() == bytes);
    assert_gets(&a.hosts.start("b.example").await, &file, &bytes).await;
    let everything = files_in(a.hosts.folder.path());
    assert!(!everything.iter().any(|path| path.ends_with("x")));
}

#[tokio::test]
async fn ranges_and_parts_give_the_bytes_that_they_name() {
    let (a, bytes) = (Owner::start(30).await, content(MIB));
    let file = share(&a.host, &bytes).await;
    let opened = a.open("b.example", &file).await;
    for (range, status, expected) in [
        ("bytes=5-9", 206, 5..10),
        ("bytes=1000000-", 206, 1_000_000..MIB),
        ("bytes=-3", 206, MIB - 3..MIB),
        ("bytes=7-18446744073709551615", 206, 7..MIB),
        ("bytes=0-1,4-5", 200, 0..MIB),
        ("bytes=1048576-", 416, 0..0),
    ] {
        let response = a.download(&opened, Some(range)).await;
        assert_eq!(response.status(), status, "{range}");
        assert!(response.collect().await.unwrap().to_bytes() == bytes[expected]);
    }
    let wanted = json!({"id": file.id, "offset": MIB - 2, "bytes": u64::MAX});
    let part = a.ask("b.example", "read", wanted).await;
    assert_eq!(part["data"], BASE64_STANDARD.encode(&bytes[MIB - 2..]));
    let small = json!({"id": share(&a.host, b"test").await.id});
    assert_eq!(a.ask("b.example", "open", small).await["data"], "dGVzdA==");
}

#[tokio::test]
async fn a_ticket_is_for_one_file_and_only_while_its_holder_may_read() {
    let (a, bytes) = (Owner::start(30).await, content(MIB));
    let (file, other) = (share(&a.host, &bytes).await, share(&a.host, &bytes).await);
    let opened = a.open("b.example", &file).await;
    let path = a.open("b.example", &other).await["path"].take();
    let ticket = &opened["ticket"];
    assert_eq!(
        a.status(&json!({"path": path, "ticket": ticket})).await,
        401
    );
    assert_eq!(a.status(&json!({"path": path, "ticket": "x"})).await, 401);

    let (files, banned) = (a.host.files(), HostList::new(["b.example"]).unwrap());
    a.host.set_lists(HostList::all(), banned);
    assert_eq!(a.status(&opened).await, 403);
    a.host.set_lists(HostList::all(), HostList::none());
    files.allow(&file.id, ["c.example"]).await.unwrap();
    assert_eq!(a.status(&opened).await, 403);
    files.allow(&file.id, ["b.example"]).await.unwrap();
    assert_eq!(a.status(&opened).await, 200);
    files.remove(&file.id).await.unwrap();
    assert_eq!(a.status(&opened).await, 403);
}

#[tokio::test]
async fn a_download_ends_when_its_reader_is_removed() {
    let a = Owner::start(300).await;
    let file = share(&a.host, &vec![0; LARGE]).await;
    let response = a.download(&a.open("b.example", &file).await, None).await;
    a.host.files().allow(&file.id, ["c.example"]).await.unwrap();
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(6)).await;
    tokio::time::resume();
    assert!(response.collect().await.is_err());
}

#[tokio::test]
async fn a_reader_that_stops_reading_is_cut_off() {
    let a = Owner::start(1).await;
    let file = share(&a.host, &vec![0; LARGE]).await;
    let response = a.download(&a.open("b.example", &file).await, None).await;
    let has_ended = async || a.host.files().stats().downloads == 0;
    until("the download has ended", has_ended).await;
    assert!(response.collect().await.is_err());
}

#[tokio::test]
async fn downloads_are_bounded_and_the_rest_wait_while_calls_go_on() {
    let (a, bytes) = (Owner::start(300).await, vec![0; LARGE]);
    let file = share(&a.host, &bytes).await;
    let (mut held, mut admitted) = (Vec::new(), Vec::new());
    for peer in 0..40 {
        let opened = a.open(&format!("p{peer}.example"), &file).await;
        let before = held.len();
        for _ in 0..17 {
            match a.download(&opened, None).await {
                response if response.status() == 429 => break,
                response => held.push(response),
            }
        }
        admitted.push(held.len() - before);
    }
    assert_eq!(admitted, [&[16; 6][..], &[1; 32], &[0; 2]].concat());

    let b = a.hosts.start("b.example").await;
    assert_gets(&b, &share(&a.host, b"small").await, b"small").await;
    let (bytes, asked) = (content(MIB), b.stats().messages_sent);
    let file = share(&a.host, &bytes).await;
    tokio::join!(assert_gets(&b, &file, &bytes), async {
        until("b has tried again", async || {
            b.stats().messages_sent > asked + 2
        })
        .await;
        assert_eq!(b.files().stats().fetched_bytes, 5);
        drop(held);
    });
}
