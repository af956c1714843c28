//! An authority that fails after it has been asked to issue. Each order uses up one of the few
//! certificates that are to be had in a week.

use std::sync::Arc;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use parking_lot::Mutex;
use rcgen::{CertificateParams, Issuer, KeyPair, PublicKeyData, SignatureAlgorithm};
use serde_json::{Value, json};

use super::{A, certificate_after, front, inspected, ordering_host, until_logged};
use crate::support::daemon::{Daemon, Site};
use crate::support::wait::until;

/// It validates nothing, and holds one order.
#[derive(Default)]
struct Authority {
    orders: usize,
    certificate: Option<String>,
    /// A path that does its work, and then gives this status.
    failing: Option<(&'static str, StatusCode)>,
}

struct RequestedKey(Vec<u8>);

impl PublicKeyData for RequestedKey {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &rcgen::PKCS_ECDSA_P384_SHA384
    }
}

/// A certificate for the key in a request to finalize.
fn issue(request: &[u8]) -> String {
    let member = |json: &[u8], name: &str| {
        let object: Value = serde_json::from_slice(json).unwrap();
        BASE64.decode(object[name].as_str().unwrap()).unwrap()
    };
    let csr = member(&member(request, "payload"), "csr");
    // A point on P-384, in a DER bit string.
    let is_key = |bytes: &&[u8]| bytes.starts_with(&[0x03, 98, 0, 0x04]);
    let key = RequestedKey(csr.windows(100).find(is_key).unwrap()[3..].to_vec());
    let issuer = Issuer::new(CertificateParams::default(), KeyPair::generate().unwrap());
    let params = CertificateParams::new([A.to_owned()]).unwrap();
    params.signed_by(&key, &issuer).unwrap().pem()
}

impl Authority {
    fn reply(&mut self, base: &str, path: &str, body: &[u8]) -> Response {
        match path {
            "/order-plz" => (self.orders, self.certificate) = (self.orders + 1, None),
            "/finalize" => assert_eq!(self.certificate.replace(issue(body)), None),
            _ => {}
        }
        if let Some((_, status)) = self.failing.filter(|(failing, _)| *failing == path) {
            return status.into_response();
        }
        let order = json!({
            "status": if self.certificate.is_some() { "valid" } else { "ready" },
            "authorizations": [format!("{base}authorization")],
            "finalize": format!("{base}finalize"),
            "certificate": format!("{base}certificate"),
        });
        let identifier = json!({"type": "dns", "value": A});
        let body = match path {
            "/dir" => front::directory(base).to_string(),
            "/certificate" => self.certificate.clone().unwrap(),
            "/authorization" => {
                json!({"status": "valid", "identifier": identifier, "challenges": []}).to_string()
            }
            _ => order.to_string(),
        };
        let location = format!("{base}order-{}", self.orders);
        ([("replay-nonce", "n"), ("location", &location)], body).into_response()
    }
}

/// Starts a host, and waits until its first order has failed at `path`.
async fn failing_at(site: &Site, path: &'static str) -> (Daemon, Arc<Mutex<Authority>>) {
    let authority = Arc::new(Mutex::new(Authority {
        failing: Some((path, StatusCode::SERVICE_UNAVAILABLE)),
        ..Authority::default()
    }));
    let shared = authority.clone();
    let reply = move |base: &str, path: &str, body: &[u8]| shared.lock().reply(base, path, body);
    let mut a = ordering_host(site, &front::serve_with_bodies(site, reply).await, "");
    a.start().await;
    until("the failure is stored", async || {
        inspected(&a, "acme")
            .await
            .to_string()
            .contains("status 503")
    })
    .await;
    (a, authority)
}

#[tokio::test]
async fn a_certificate_that_was_issued_is_fetched_after_a_restart() {
    for path in ["/finalize", "/certificate"] {
        let site = Site::new([A]);
        let (mut a, authority) = failing_at(&site, path).await;
        a.kill().await;
        authority.lock().failing = None;
        a.start().await;
        certificate_after(&a, None).await;
        assert_eq!(authority.lock().orders, 1, "{path}");
    }
}

#[tokio::test]
async fn an_order_outlasts_an_outage_but_not_the_authority_forgetting_it() {
    for (status, orders) in [(StatusCode::BAD_GATEWAY, 1), (StatusCode::NOT_FOUND, 2)] {
        let site = Site::new([A]);
        let (mut a, authority) = failing_at(&site, "/certificate").await;
        a.kill().await;
        authority.lock().failing = Some(("/order-1", status));
        a.start().await;
        if status.is_server_error() {
            until_logged(&a, "status 502").await;
            authority.lock().failing = None;
        }
        certificate_after(&a, None).await;
        assert_eq!(authority.lock().orders, orders, "{status}");
    }
}

#[tokio::test]
async fn a_demand_for_the_operators_action_says_where_to_go() {
    let site = Site::new([A]);
    let directory = front::serve(&site, |base, path| match path {
        "/dir" => Json(front::directory(base)).into_response(),
        "/nonce-plz" => [("replay-nonce", "n")].into_response(),
        _ => {
            let problem = json!({
                "type": "urn:ietf:params:acme:error:userActionRequired",
                "detail": "the terms have changed ".repeat(50),
                "instance": "https://ca.example/agree?\naccount=7",
            });
            let kind = [("content-type", "application/problem+json")];
            (StatusCode::FORBIDDEN, kind, problem.to_string()).into_response()
        }
    });
    let mut a = ordering_host(&site, &directory.await, "");
    a.start().await;
    until_logged(&a, "cannot get a certificate").await;
    assert!(a.log().contains("https://ca.example/agree? account=7"));
}
