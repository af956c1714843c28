//! Hosts whose name is only a web site: with an endpoint elsewhere, or with no open port at all.

use std::time::Duration;

use amorphos::net::Pem;
use amorphos::{Config, ErrorKind, Host, HostList, Limits};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect};
use serde_json::{Value, json};
use tokio::time::sleep;

use super::{PATIENT, assert_explains, failed_call, failed_step};
use crate::support::federation::{Federation, Over, name};
use crate::support::lab::Lab;
use crate::support::mock::Mock;
use crate::support::wait::until;

const SITE: &str = "site.example";

/// Has the site give `reply` at the well-known path, and nothing else.
fn publish<R: IntoResponse + Clone + Send + 'static>(site: &Mock, reply: R) {
    site.script(move |seen| {
        Some(match seen.path == "/.well-known/amorphos" {
            true => reply.clone().into_response(),
            false => StatusCode::NOT_FOUND.into_response(),
        })
    });
}

fn copy(host: &Host) -> String {
    json!(host.info()).to_string()
}

async fn assert_calls(from: &Host, to: &Host) {
    let call = from.call::<_, Value>(format!("{}/lab/bench/who", to.name()), &());
    assert_eq!(
        call.timeout(PATIENT).await.unwrap()["host"],
        json!(from.name())
    );
}

/// The host `site.example`, at the address of `c.example` and with its certificate.
fn at_endpoint(hosts: &Federation) -> Config {
    let issued = hosts
        .loopback
        .authority()
        .issue(&name("c.example"))
        .unwrap();
    hosts
        .config(SITE)
        .endpoint(name("c.example"))
        .certificate(Pem::text(issued.certificate), Pem::text(issued.key))
        .listen(hosts.loopback.address("c.example").unwrap())
}

#[tokio::test]
async fn peers_connect_to_the_endpoint_and_the_identity_stays_the_name() {
    for over in [Over::PhoenixChannel, Over::HttpsJwt, Over::HttpsToken] {
        for by_redirect in [false, true] {
            let hosts = Federation::new(over);
            let site = Mock::start(&hosts, SITE).await;
            let host = hosts
                .start_with(at_endpoint(&hosts), [Lab::new().protocol()])
                .await;
            match by_redirect {
                true => publish(&site, Redirect::temporary("https://c.example/.amorphos")),
                false => publish(&site, copy(&host)),
            }
            let a = hosts.start("a.example", [Lab::new().protocol()]).await;
            let checks = a.inspect(SITE).await;
            assert!(
                checks.iter().all(|check| check.outcome.is_ok()),
                "{checks:#?}"
            );
            assert_calls(&a, &host).await;
            assert_calls(&host, &a).await;
        }
    }
}

#[tokio::test]
async fn only_the_name_can_say_where_it_lives_and_the_endpoint_needs_its_own_certificate() {
    let hosts = Federation::new(Over::HttpsJwt);
    let (site, lab) = (Mock::start(&hosts, SITE).await, Lab::new());
    hosts.resolve(
        "alias.example",
        hosts.loopback.address("c.example").unwrap(),
    );
    let claimant = hosts.start_with(at_endpoint(&hosts), []).await;
    let a = hosts.start("a.example", [lab.protocol()]).await;
    a.discover(&name("c.example")).await.unwrap();
    assert_eq!(
        failed_call(&claimant, "a.example").await.code(),
        Some("unauthorized")
    );
    a.notify(format!("{SITE}/lab/bench/echo"), &()).unwrap();
    site.message(0).await;

    publish(&site, copy(&claimant).replace("c.example", "alias.example"));
    let (step, error) = failed_step(&a, SITE).await;
    assert_eq!((step.as_str(), error.kind()), ("endpoint", ErrorKind::Tls));
    assert_explains(&error, "alias.example", "certificate");
}

#[tokio::test]
async fn a_host_with_no_port_is_called_over_the_link_that_it_keeps() {
    let (hosts, mut limits) = (Federation::new(Over::Any), Limits::default());
    let site = Mock::start(&hosts, SITE).await;
    limits.link_idle = Duration::from_secs(2);
    let config = hosts
        .config(SITE)
        .keep_linked([name("a.example")])
        .limits(limits);
    let laptop = hosts.start_with(config, [Lab::new().protocol()]).await;
    publish(&site, copy(&laptop));
    // The peer starts late, and then restarts.
    for idle in [Duration::from_secs(5), Duration::ZERO] {
        let a = hosts.start("a.example", []).await;
        until("it is linked", async || {
            a.peers().iter().any(|peer| !peer.links.is_empty())
        })
        .await;
        sleep(idle).await;
        assert_calls(&a, &laptop).await;
        a.shutdown().await;
    }
}

#[tokio::test]
async fn a_rotation_leaves_the_overlap_for_publishing_a_new_copy() {
    let hosts = Federation::new(Over::PhoenixChannel);
    let site = Mock::start(&hosts, SITE).await;
    let config = hosts.config(SITE).keep_linked([name("c.example")]);
    let laptop = hosts.start_with(config, []).await;
    publish(&site, copy(&laptop));
    laptop.rotate_keys(Duration::from_secs(3600)).await.unwrap();
    let a = hosts.start("a.example", [Lab::new().protocol()]).await;
    assert_calls(&laptop, &a).await;

    let newest = laptop.rotate_keys(Duration::from_secs(1)).await.unwrap();
    until("only the newest key is left", async || {
        laptop.info().connections()[0].parameter("keys").unwrap()[1].is_null()
    })
    .await;
    assert!(copy(&laptop).contains(&newest));
    publish(&site, copy(&laptop));
    let b = hosts.start("b.example", [Lab::new().protocol()]).await;
    assert_calls(&laptop, &b).await;
}

#[tokio::test]
async fn a_peer_that_cannot_be_kept_linked_stops_the_start() {
    let config = Config::new(name(SITE)).deny(HostList::new(["a.example"]).unwrap());
    for (peer, words) in [(SITE, "this host itself"), ("a.example", "ruled out")] {
        let builder = amorphos::builder(config.clone().keep_linked([name(peer)]));
        assert!(
            builder
                .start()
                .await
                .unwrap_err()
                .to_string()
                .contains(words)
        );
    }
}
