//! `a.example` as three `amorphos` processes behind a balancer, and `b.example` as one, on SQLite.

use std::time::Duration;

use amorphos::store::Store;
use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::support::balancer::Balancer;
use crate::support::daemon::{Daemon, Port, Site};
use crate::support::nats::NatsServer;
use crate::support::postgres::Postgres;
use crate::support::wait;

pub(super) const A: &str = "a.example";
pub(super) const B: &str = "b.example";

pub(super) struct Fleet {
    pub(super) replicas: [Daemon; 3],
    pub(super) peer: Daemon,
    /// The replicas' database.
    pub(super) store: Store,
    pub(super) postgres: Postgres,
    pub(super) nats: NatsServer,
    ports: [Port; 3],
    balancer: Balancer,
}

impl Fleet {
    /// Starts them all at once, on an empty database, with one connection protocol.
    pub(super) async fn start(connection: &str) -> Self {
        let (site, postgres, nats) = (Site::new([A, B]), Postgres::new(), NatsServer::new().await);
        let alone = format!("connections = ['{connection}']\n[example]\nallow = ['*']\n");
        let (database, bus) = (postgres.url(), nats.url());
        let shared = format!("{alone}[store]\nurl = '{database}'\n[cluster]\nnats = '{bus}'");
        let ports = [(); 3].map(|()| Port::reserve());
        let mut replicas = ports.each_ref().map(|port| {
            let mut replica = site.daemon(A, &shared);
            replica.set("AMORPHOS_LISTEN", port.address());
            replica
        });
        let mut peer = site.daemon(B, &alone);
        join_all(replicas.iter_mut().chain([&mut peer]).map(Daemon::start)).await;
        let fleet = Self {
            replicas,
            peer,
            store: Store::postgres(&database).await.unwrap(),
            postgres,
            nats,
            ports,
            balancer: Balancer::start(site.address(A)).await,
        };
        fleet.balance(&[0, 1, 2]);
        fleet
    }

    /// Has only these replicas behind the balancer.
    pub(super) fn balance(&self, replicas: &[usize]) {
        let addresses = replicas.iter().map(|index| self.ports[*index].address());
        self.balancer.serve(addresses);
    }

    /// Waits until every replica's `/readyz` gives `status`, with `words` in its body.
    pub(super) async fn readiness_becomes(&self, status: u16, words: &str) {
        for replica in &self.replicas {
            wait::until(&format!("/readyz gives {status} {words}"), async || {
                let reply = replica.http("GET", "/readyz", "").await;
                reply.0 == status && reply.1.contains(words)
            })
            .await;
        }
    }
}

/// The admin API's reply, or the problem that it reports.
async fn post(at: &Daemon, path: &str, body: Value) -> Result<Value, Value> {
    let (status, reply) = at.http("POST", path, &body.to_string()).await;
    let reply = serde_json::from_str(&reply).unwrap();
    if status == 200 { Ok(reply) } else { Err(reply) }
}

/// Calls `HOST/PROTOCOL/SERVICE/ACTION`, and gives the answer's payload.
pub(super) async fn call(from: &Daemon, to: &str, payload: Value) -> Result<Value, Value> {
    let to: Vec<_> = to.split('/').collect();
    let call = json!({
        "host": to[0], "protocol": to[1], "service": to[2], "action": to[3],
        "payload": payload, "timeout": "60s",
    });
    Ok(post(from, "/v1/call", call).await?["payload"].take())
}

/// Sends `texts` to the example repository of `to`, in one commit, and gives their ids.
pub(super) async fn send(
    from: &Daemon,
    to: &str,
    texts: &[String],
    order_key: Option<&str>,
) -> Result<Value, Value> {
    let payloads: Vec<_> = texts.iter().map(|text| json!({"text": text})).collect();
    let send = json!({
        "host": to, "protocol": "example", "service": "repository", "action": "post-example",
        "payloads": payloads, "order-key": order_key,
    });
    Ok(post(from, "/v1/send", send).await?["ids"].take())
}

/// What the example repository of `host`, which `at` is, holds, oldest first.
pub(super) async fn texts(at: &Daemon, host: &str) -> Vec<String> {
    let (to, mut texts) = (
        format!("{host}/example/repository/list-examples"),
        Vec::new(),
    );
    for _ in 0..100 {
        let page = call(at, &to, json!({"offset": texts.len()})).await.unwrap();
        texts.extend(serde_json::from_value::<Vec<String>>(page["texts"].clone()).unwrap());
        if page["total"] == texts.len() {
            break;
        }
    }
    texts
}

/// Waits until the outbox is empty, for as long as its oldest messages keep leaving.
pub(super) async fn drained(at: &Daemon) {
    let mut last = None;
    while last != Some(Vec::new()) {
        let changed = wait::found("the outbox moves", async || {
            tokio::time::sleep(Duration::from_millis(250)).await;
            let (_, page) = at.http("GET", "/v1/outbox?limit=20", "").await;
            let page: Value = serde_json::from_str(&page).unwrap();
            let oldest = page["messages"].as_array()?.iter().map(|message| {
                assert_eq!(message["state"], "pending", "{message}");
                message["id"].clone()
            });
            Some(oldest.collect()).filter(|oldest| Some(oldest) != last.as_ref())
        });
        last = Some(changed.await);
    }
}
