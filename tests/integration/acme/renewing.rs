//! Renewals: by the certificate's age, on the authority's advice, and when they fail.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde_json::json;

use super::pebble::Pebble;
use super::{
    A, B, DAYS_90, certificate_after, expiry, front, inspected, ordering_host, ping, until_logged,
};
use crate::support::daemon::Site;
use crate::support::wait;

#[tokio::test]
#[ignore = "needs pebble"]
async fn a_certificate_is_renewed_unasked_even_if_the_authority_loses_the_account() {
    let site = Site::new([A]);
    let mut pebble = Pebble::new(&site, A, 15).await;
    let mut a = ordering_host(&site, &pebble.directory(), "");
    a.start().await;
    let first = certificate_after(&a, None).await;
    certificate_after(&a, Some(&first)).await;
    assert_eq!(pebble.accounts(), 1);
    assert!(pebble.logged("is a replacement of") > 0);

    a.stop().await;
    pebble.kill().await;
    pebble.start().await;
    a.start().await;
    wait::until("the new one has issued", async || {
        pebble.logged("Issued certificate") > 0
    })
    .await;
    assert_eq!(pebble.accounts(), 1);
}

#[tokio::test]
#[ignore = "needs pebble"]
async fn without_renewal_information_a_certificate_is_renewed_by_its_age() {
    let site = Site::new([A]);
    let pebble = Pebble::new(&site, A, 12).await;
    let listed = front::directory(&pebble.url(""));
    let directory = front::serve(&site, move |_, _| Json(&listed).into_response()).await;
    let mut a = ordering_host(&site, &directory, "");
    a.start().await;
    let first = certificate_after(&a, None).await;
    certificate_after(&a, Some(&first)).await;
    assert!(!a.log().contains("cannot renew"));
}

#[tokio::test]
#[ignore = "needs pebble"]
async fn advice_to_renew_at_once_is_taken_and_the_old_certificate_serves_while_that_fails() {
    let site = Site::new([A, B]);
    let pebble = Pebble::new(&site, A, DAYS_90).await;
    let (has_advised, is_down) = (AtomicBool::new(false), Arc::new(AtomicBool::new(false)));
    let (listed, goes_down) = (front::directory(&pebble.url("")), is_down.clone());
    let directory = front::serve(&site, move |base, path| {
        if goes_down.load(SeqCst) {
            return StatusCode::BAD_GATEWAY.into_response();
        }
        if path == "/dir" {
            let mut listed = listed.clone();
            listed["renewalInfo"] = json!(format!("{base}advice"));
            return Json(listed).into_response();
        }
        let is_first = !has_advised.swap(true, SeqCst);
        goes_down.store(is_first, SeqCst);
        let year = if is_first { 2001 } else { 3001 };
        let window = json!({"start": format!("{year}-01-01T00:00:00Z"), "end": format!("{year}-01-02T00:00:00Z")});
        (
            [("retry-after", "21600")],
            Json(json!({"suggestedWindow": window})),
        )
            .into_response()
    });
    let (mut a, mut b) = (
        ordering_host(&site, &directory.await, ""),
        site.daemon(B, ""),
    );
    pebble.be_trusted_by(&b).await;
    tokio::join!(a.start(), b.start());

    wait::until("it has failed twice", async || {
        a.log()
            .matches("cannot renew the certificate; keeping the old one")
            .count()
            > 1
    })
    .await;
    let old = expiry(&a).await.unwrap();
    ping(&b, A).await;
    let found = inspected(&a, "acme").await;
    assert!(
        found["ok"] == false && found.to_string().contains("status 502"),
        "{found}"
    );

    a.stop().await;
    is_down.store(false, SeqCst);
    a.start().await;
    certificate_after(&a, Some(&old)).await;
    wait::until("all is well", async || {
        inspected(&a, "acme").await["ok"] == true
    })
    .await;
    assert_eq!(pebble.orders(), 2);
}

#[tokio::test]
#[ignore = "needs pebble"]
async fn after_a_change_of_authority_the_old_certificate_serves_until_the_new_one_comes() {
    let site = Site::new([A]);
    let (old, mut new) = tokio::join!(
        Pebble::new(&site, A, DAYS_90),
        Pebble::new(&site, A, 2 * DAYS_90)
    );
    let mut a = ordering_host(&site, &old.directory(), "");
    a.start().await;
    until_logged(&a, "now serving the certificate").await;
    let first = expiry(&a).await.unwrap();
    a.stop().await;

    new.kill().await;
    a.set("AMORPHOS_TLS_ACME_DIRECTORY", new.directory());
    a.start().await;
    assert_eq!(expiry(&a).await.as_ref(), Some(&first));
    new.start().await;
    certificate_after(&a, Some(&first)).await;
}
