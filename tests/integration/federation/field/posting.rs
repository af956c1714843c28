//! Posts to web servers and proxies that do not do as the spec says.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use amorphos::{ErrorKind, Host, Limits};
use axum::http::StatusCode;
use axum::response::Html;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::time::{Instant, sleep};

use super::server::{serve, usual_body};
use super::{assert_explains, failed_call, failed_step};
use crate::support::federation::{Federation, Over};
use crate::support::mock::mock_and_host;
use crate::support::wait::until;

/// Has `from` send one more packet, and waits until it counts as taken.
async fn notify(from: &Host) {
    let before = from.stats().messages_sent;
    from.notify("m.example/lab/bench/echo", &()).unwrap();
    until("the packet is taken", async || {
        let peer = from.peers().remove(0);
        assert!(peer.last_error.is_none(), "{peer:?}");
        from.stats().messages_sent > before
    })
    .await;
}

#[tokio::test]
async fn a_page_in_reply_to_a_packet_fails_the_call_and_the_peer_is_discovered_again() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    notify(&b).await;
    mock.script(|_| Some(Html("\n<!DOCTYPE html><title>For sale</title>")));
    for _ in 0..2 {
        let error = failed_call(&b, "m.example").await;
        assert_eq!(error.kind(), ErrorKind::BadHostInfo, "{error}");
    }
    assert_eq!(mock.requests("/.amorphos").len(), 2);
    assert_eq!(mock.requests("/their/packets").len(), 2);
}

#[tokio::test]
async fn a_plain_ok_is_no_page_whatever_its_content_type() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    mock.script(|seen| (seen.path == "/their/packets").then_some(Html("OK")));
    notify(&b).await;
}

#[tokio::test]
async fn a_packet_that_is_redirected_after_the_fact_is_posted_once() {
    for status in [StatusCode::FOUND, StatusCode::SEE_OTHER] {
        let (_hosts, mock, b, _) = mock_and_host().await;
        mock.script(move |seen| {
            (seen.path == "/their/packets").then_some((status, [("location", "/thanks")]))
        });
        let error = failed_call(&b, "m.example").await;
        assert!(error.may_have_been_delivered());
        assert_explains(&error, "/thanks", "redirect");
        assert_eq!(mock.requests("/their/packets").len(), 1);
    }
}

#[tokio::test]
async fn an_inspection_finds_a_packet_path_that_is_not_passed_on() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    mock.script(|seen| (seen.path == "/their/packets").then_some(StatusCode::NOT_FOUND));
    let (step, error) = failed_step(&b, "m.example").await;
    assert_eq!(step, "https-jwt");
    assert_explains(&error, "/their/packets", "pass");
    assert_eq!(
        mock.requests("/their/packets")[0].json(),
        json!({"messages": []})
    );
}

#[tokio::test]
async fn a_proxy_that_drops_authorization_is_named_at_both_ends() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let refusal = mock.post(&b, "/connect", None, "{}").await;
    refusal.assert_refused(401, "did not arrive");
    mock.script(move |seen| {
        (seen.path == "/their/packets").then(|| (StatusCode::UNAUTHORIZED, refusal.body.clone()))
    });
    let (_, error) = failed_step(&b, "m.example").await;
    assert_explains(&error, "did not arrive", "pass the header Authorization");
}

#[tokio::test]
async fn replies_that_end_with_the_connection_and_no_close_notify_are_taken() {
    let hosts = Federation::new(Over::Any);
    serve(&hosts, "m.example", async |mut connection| {
        let body = usual_body(&connection.request().await.unwrap());
        let body = body.unwrap_or("taken".into());
        connection
            .write(&format!("HTTP/1.0 200 OK\r\n\r\n{body}"))
            .await;
    })
    .await;
    let b = hosts.start("b.example", []).await;
    notify(&b).await;
    notify(&b).await;
}

#[tokio::test]
async fn a_2xx_is_final_though_its_body_never_comes() {
    let hosts = Federation::new(Over::Any);
    serve(&hosts, "m.example", async |mut connection| {
        while let Some(request) = connection.request().await {
            let unfinished = "HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\n";
            match usual_body(&request) {
                Some(body) => connection.reply(200, "", &body).await,
                None => connection.write(unfinished).await,
            }
        }
    })
    .await;
    notify(&hosts.start("b.example", []).await).await;
}

/// The server drops a request that comes `idle` after the last, as if it had crossed the close.
async fn no_packet_crosses_a_close(idle: Duration, header: &'static str, pause: Duration) {
    let (hosts, crossed) = (Federation::new(Over::Any), Arc::new(AtomicUsize::new(0)));
    let count = crossed.clone();
    serve(&hosts, "m.example", move |mut connection| {
        let count = count.clone();
        async move {
            let mut replied: Option<Instant> = None;
            while let Some(request) = connection.request().await {
                if replied.is_some_and(|replied| replied.elapsed() > idle) {
                    count.fetch_add(1, Relaxed);
                    return;
                }
                let body = usual_body(&request).unwrap_or_default();
                connection.reply(200, header, &body).await;
                replied = Some(Instant::now());
            }
        }
    })
    .await;
    let b = hosts.start("b.example", []).await;
    notify(&b).await;
    sleep(pause).await;
    notify(&b).await;
    assert_eq!(crossed.load(Relaxed), 0);
}

#[tokio::test]
async fn a_connection_is_not_used_when_its_server_may_be_closing_it() {
    let seconds = Duration::from_secs_f64;
    tokio::join!(
        no_packet_crosses_a_close(seconds(2.0), "", seconds(2.1)),
        no_packet_crosses_a_close(
            seconds(1.0),
            "keep-alive: max=5, timeout=1\r\n",
            seconds(1.1)
        ),
    );
}

#[tokio::test]
async fn the_unspecified_ipv6_address_stands_for_both_families() {
    let listener = amorphos::net::bind("[::]:0".parse().unwrap()).unwrap();
    let port = listener.local_addr().unwrap().port();
    for ip in ["127.0.0.1", "::1"] {
        tokio::net::TcpStream::connect((ip, port)).await.unwrap();
    }
}

#[tokio::test]
async fn behind_a_proxy_a_kept_connection_outlasts_the_proxys_but_a_silent_one_does_not() {
    let (hosts, mut limits) = (Federation::new(Over::Any), Limits::default());
    limits.handshake_timeout = Duration::from_secs(3);
    let config = hosts.config("b.example").behind_proxy().limits(limits);
    let address = hosts.start_with(config, []).await.local_addr().unwrap();
    let connect = async || BufReader::new(tokio::net::TcpStream::connect(address).await.unwrap());
    let mut kept = connect().await;
    for _ in 0..2 {
        let (request, mut reply) = (b"GET /none HTTP/1.1\r\nhost: b\r\n\r\n", String::new());
        kept.write_all(request).await.unwrap();
        while !reply.ends_with("\r\n\r\n") {
            assert_ne!(kept.read_line(&mut reply).await.unwrap(), 0, "it is closed");
        }
        assert!(connect().await.fill_buf().await.unwrap().is_empty());
    }
}
