//! A host's first certificate, and what can stand in its way.

use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use amorphos::Config;
use amorphos::net::{Acme, Pem};
use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde_json::json;
use tempfile::TempDir;
use tokio::net::TcpStream;

use super::pebble::Pebble;
use super::{
    A, B, DAYS_90, certificate_after, expiry, front, inspected, ordering_host, ping, until_logged,
};
use crate::support::daemon::{Port, Site};
use crate::support::federation::name;
use crate::support::wait;

#[tokio::test]
#[ignore = "needs pebble"]
async fn a_host_made_by_init_gets_its_certificate_federates_and_keeps_it_through_a_restart() {
    let site = Site::new([A, B]);
    let mut pebble = Pebble::new(&site, A, DAYS_90).await;
    let (mut a, mut b) = (site.blank(), site.daemon(B, ""));
    let init = ["init", A, "--acme", "admin@a.example", "--agree-to-terms"];
    a.run(&init).await.ok();
    pebble.be_trusted_by(&b).await;
    let resolve = [A, B].map(|host| format!("'{host}' = '{}'", site.address(host)));
    a.set("AMORPHOS_TLS_ACME_DIRECTORY", pebble.directory());
    a.set("AMORPHOS_TLS_CA", b.path("ca.pem").display());
    a.set("AMORPHOS_LISTEN", site.address(A));
    a.set("AMORPHOS_ADMIN_LISTEN", "127.0.0.1:0");
    a.set("AMORPHOS_FEDERATION_ALLOW_NETWORKS", "127.0.0.0/8");
    a.set(
        "AMORPHOS_FEDERATION_RESOLVE",
        format!("{{ {} }}", resolve.join(", ")),
    );
    a.set("AMORPHOS_YAMTP_LISTEN", "127.0.0.1:0");
    tokio::join!(a.start(), b.start());

    let expires = certificate_after(&a, None).await;
    ping(&a, B).await;
    ping(&b, A).await;
    let metrics = a.http("GET", "/metrics", "").await.1;
    assert!(metrics.contains("\namorphos_certificate_expiry_timestamp_seconds "));
    assert!(metrics.contains("\namorphos_certificate_renewal_failures 0\n"));
    let time = &expires[11..19];
    for (at, step) in [(&a, "acme"), (&b, "tls")] {
        let found = inspected(at, step).await;
        assert!(
            found["ok"] == true && found["detail"].to_string().contains(time),
            "{found}"
        );
    }
    let client = Config::new(name("c.example")).trust(Pem::text(pebble.root().await));
    let client = amorphos::builder(client).start().await.unwrap();
    let bridge = TcpStream::connect(a.listeners("yamtp")[0]).await.unwrap();
    client.tls().connect(&name(A), bridge).await.unwrap();

    let mut with_key = 0;
    for file in a
        .path("data")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        if String::from_utf8_lossy(&std::fs::read(&file).unwrap()).contains("PRIVATE KEY") {
            assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
            with_key += 1;
        }
    }
    assert!(with_key > 0);

    assert_eq!((pebble.accounts(), pebble.orders()), (1, 1));
    pebble.kill().await;
    a.kill().await;
    a.start().await;
    assert_eq!(expiry(&a).await, Some(expires));
    ping(&b, A).await;
    assert_eq!(a.log().matches("ordering a certificate").count(), 1);
}

#[tokio::test]
#[ignore = "needs pebble"]
async fn in_rust_the_certificate_is_for_the_endpoint_under_an_external_account() {
    const KEY: &str = "c2l4dGVlbiBieXRlcyBhbmQgc2l4dGVlbiBtb3JlISE";
    let (site, folder) = (Site::new(["runs.example"]), TempDir::new().unwrap());
    let settings =
        json!({"externalAccountBindingRequired": true, "externalAccountMACKeys": {"ada": KEY}});
    let pebble = Pebble::with(&site, "runs.example", settings).await;
    let acme = Acme::new("admin@a.example").directory(pebble.directory());
    let config = Config::new(name(A))
        .endpoint(name("runs.example"))
        .listen(site.address("runs.example"))
        .trust(Pem::text(site.authority().certificate()))
        .trust(Pem::text(pebble.root().await))
        .data_dir(folder.path())
        .acme(acme.agree_to_terms().external_account("ada", KEY));
    let host = amorphos::builder(config).start().await.unwrap();
    wait::until("it has a certificate", async || {
        host.tls().expires().is_some()
    })
    .await;
    assert_eq!(host.tls().renewal_failures(), Some(0));
    for (asked, is_valid) in [("runs.example", true), (A, false)] {
        let socket = TcpStream::connect(host.local_addr().unwrap())
            .await
            .unwrap();
        assert_eq!(
            host.tls().connect(&name(asked), socket).await.is_ok(),
            is_valid
        );
    }
}

#[tokio::test]
#[ignore = "needs pebble"]
async fn a_failed_validation_is_explained_and_a_restart_tries_again() {
    let (site, elsewhere) = (Site::new([A, B]), Port::reserve());
    let pebble = Pebble::new(&site, A, DAYS_90).await;
    let mut a = ordering_host(&site, &pebble.directory(), "");
    a.set("AMORPHOS_LISTEN", elsewhere.address());
    a.start().await;
    until_logged(&a, "cannot get a certificate").await;
    let found = wait::found("the failure is stored", async || {
        let found = inspected(&a, "acme").await.to_string();
        found.contains("the last order failed").then_some(found)
    });
    let found = found.await;
    for words in [
        "no certificate yet",
        "Failed to connect",
        "on port 443",
        "restart",
    ] {
        assert!(found.contains(words), "{found}");
    }
    let resolve = format!("{{ '{A}' = '{}' }}", elsewhere.address());
    let mut b = site.daemon(B, "");
    b.set("AMORPHOS_FEDERATION_RESOLVE", resolve);
    assert!(
        inspected(&b, "tls")
            .await
            .to_string()
            .contains("offers no certificate")
    );

    a.stop().await;
    a.set("AMORPHOS_LISTEN", site.address(A));
    a.start().await;
    certificate_after(&a, None).await;
    assert_eq!(pebble.accounts(), 1);
}

#[tokio::test]
async fn a_rate_limit_is_waited_out_through_a_restart() {
    let (site, orders) = (Site::new([A]), Arc::new(AtomicUsize::new(0)));
    let counted = orders.clone();
    let directory = front::serve(&site, move |base, path| match path {
        "/dir" => Json(front::directory(base)).into_response(),
        "/order-plz" => {
            counted.fetch_add(1, SeqCst);
            let headers = [
                ("content-type", "application/problem+json"),
                ("retry-after", "7200"),
            ];
            let problem =
                json!({"type": "urn:ietf:params:acme:error:rateLimited", "detail": "too\nmany"});
            (StatusCode::TOO_MANY_REQUESTS, headers, problem.to_string()).into_response()
        }
        _ => (
            [
                ("replay-nonce", "n"),
                ("location", &format!("{base}account")),
            ],
            "{}",
        )
            .into_response(),
    });
    let mut a = ordering_host(&site, &directory.await, "");
    a.start().await;
    wait::until("the refusal is stored", async || {
        let found = inspected(&a, "acme").await.to_string();
        found.contains("rateLimited: too many")
    })
    .await;
    assert!(a.log().contains("7200s"));
    a.kill().await;
    a.start().await;
    until_logged(&a, "an earlier order has failed").await;
    assert_eq!(orders.load(SeqCst), 1);
}

#[tokio::test]
async fn a_directory_that_is_a_web_page_is_named() {
    let site = Site::new([A]);
    let directory = front::serve(&site, |_, _| "<html>".into_response()).await;
    let mut a = ordering_host(&site, &directory, "");
    a.start().await;
    until_logged(&a, "check `directory`").await;
}
