//! Replicas have one set of keys, and one memory of what was shown to them.

use std::sync::Arc;
use std::time::Duration;

use amorphos::connection::{ConnectionProtocol, Gateway, Link, async_trait};
use amorphos::wire::ConnectionInfo;
use amorphos::{Error, ErrorKind, HostName};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::Cluster;
use crate::support::federation::Over;
use crate::support::mock::{Mock, now};
use crate::support::wait::{found, until};

const EMPTY: &str = r#"{"messages": []}"#;

/// Collects the gateways of the hosts that it is plugged into, to sign and verify as they do.
#[derive(Clone, Default)]
struct Gateways(Arc<Mutex<Vec<Gateway>>>);

#[async_trait]
impl ConnectionProtocol for Gateways {
    fn name(&self) -> &str {
        "gateways"
    }

    fn describe(&self, _: &Gateway) -> Vec<ConnectionInfo> {
        Vec::new()
    }

    fn start(&self, gateway: Gateway) {
        self.0.lock().push(gateway);
    }

    async fn connect(
        &self,
        _: Gateway,
        _: HostName,
        _: ConnectionInfo,
    ) -> Result<Box<dyn Link>, Error> {
        Err(Error::new(ErrorKind::Unreachable, "it offers nothing"))
    }
}

fn kid(assertion: &str) -> String {
    let header = BASE64.decode(assertion.split('.').next().unwrap()).unwrap();
    let header: Value = serde_json::from_slice(&header).unwrap();
    header["kid"].as_str().unwrap().to_owned()
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn an_assertion_is_accepted_once_and_its_token_everywhere() {
    let cluster = Cluster::new(Over::Any).await;
    let mock = Mock::start(&cluster.hosts, "m.example").await;
    let replicas: [_; 3] = cluster.start(|builder| builder).await;
    for _ in 0..10 {
        let assertion = mock.assertion(&replicas[0]);
        let shown = replicas.iter().map(|to| mock.authenticate(to, &assertion));
        let mut replies = join_all(shown).await;
        replies.sort_by_key(|reply| reply.status);
        replies[1].assert_refused(401, "used before");
        replies[2].assert_refused(401, "used before");
        let grant = replies[0].json();
        for replica in &replicas {
            let token = grant["token"].as_str();
            let reply = mock.post(replica, "/connect", token, EMPTY).await;
            assert_eq!(reply.status, 204, "{}", reply.body);
        }
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn a_grant_is_passed_on_only_if_another_replica_awaits_it() {
    let mut cluster = Cluster::new(Over::HttpsToken).await;
    let mock = Mock::start(&cluster.hosts, "m.example").await;
    mock.offer(&["https-token"]);
    let [asker, other] = cluster.start(|builder| builder).await;
    asker.notify("m.example/lab/bench/note", &()).unwrap();
    let request = found("a token is asked for", async || {
        mock.requests("/their/request").pop()
    });
    let state = request.await.json()["state"].take();
    let grant = async |host: &str, state: &Value| {
        let body =
            json!({"host": host, "token": "granted", "expires": now() + 600, "state": state});
        let reply = mock.post(&other, "/https-token/grant", None, body).await;
        reply.status
    };
    assert_eq!(grant("c.example", &state).await, 403);
    assert_eq!(grant("m.example", &json!("all-guessed")).await, 403);
    assert_eq!(grant("m.example", &state).await, 204);
    assert_eq!(grant("m.example", &state).await, 403);
    mock.message(0).await;
    let posted = &mock.requests("/their/packets")[0];
    assert_eq!(posted.headers["authorization"], "Bearer granted");

    cluster.nats.kill().await;
    until("NATS is missed", async || other.replicas().check().is_err()).await;
    assert_eq!(grant("m.example", &state).await, 503);
    let call = other.call::<_, ()>("m.example/lab/bench/note", &()).await;
    assert_eq!(call.unwrap_err().kind(), ErrorKind::Unavailable);
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn no_replica_signs_with_a_new_key_before_all_publish_it() {
    let (cluster, gateways) = (Cluster::new(Over::Any).await, Gateways::default());
    let replicas: [_; 3] = cluster
        .start(|builder| builder.connection(gateways.clone()))
        .await;
    let peer = amorphos::builder(cluster.hosts.config("b.example")).connection(gateways.clone());
    peer.start().await.unwrap();
    let mut signers = gateways.0.lock().clone();
    let peer = signers.pop().unwrap();
    let token = signers[0].issue_token(&signers[0].vouch(peer.host().name().clone()).unwrap());

    let new = replicas[1].rotate_keys(Duration::from_secs(3600)).await;
    let new = new.unwrap();
    until("every replica signs with the new key", async || {
        tokio::time::sleep(Duration::from_millis(100)).await;
        let mut all_new = true;
        for signer in &signers {
            let assertion = signer.assertion(peer.host().name());
            for publisher in &signers {
                assert!(publisher.keys().to_string().contains(&kid(&assertion)));
            }
            peer.verify_assertion(&assertion).await.unwrap();
            signer.verify_token(&token.token).await.unwrap();
            all_new &= kid(&assertion) == new;
        }
        all_new
    })
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn leaked_keys_and_their_tokens_end_at_every_replica_with_or_without_nats() {
    let mut cluster = Cluster::new(Over::Any).await;
    let mock = Mock::start(&cluster.hosts, "m.example").await;
    let replicas: [_; 3] = cluster.start(|builder| builder).await;
    let tap = cluster.nats.tap().await;
    let rotate = async || {
        let token = mock.log_in(&replicas[2]).await;
        let new = replicas[0].rotate_keys(Duration::ZERO).await.unwrap();
        for replica in &replicas {
            until("the new key is published", async || {
                json!(replica.info()).to_string().contains(&new)
            })
            .await;
            assert_eq!(replica.info(), replicas[0].info());
            let reply = mock.post(replica, "/connect", Some(&token), EMPTY).await;
            reply.assert_refused(401, "token");
        }
    };
    rotate().await;
    until("the others are told, not left to find out", async || {
        tap.sizes("amorphos-keys").len() == 1
    })
    .await;
    cluster.nats.kill().await;
    rotate().await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and NATS"]
async fn a_database_serves_one_host_name() {
    let cluster = Cluster::new(Over::Any).await;
    let [_replica] = cluster.start(|builder| builder).await;
    let config = cluster.hosts.config("b.example");
    let stranger = amorphos::builder(config.postgres(cluster.postgres.url()));
    let error = stranger.start().await.unwrap_err().to_string();
    assert!(error.contains("belongs to the host r.example"), "{error}");
}
