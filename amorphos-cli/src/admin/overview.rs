//! The routes that show how the host and its peers are. They answer while the database is down.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use amorphos::outbox::Backlog;
use amorphos::stats::{ActionStats, Histogram, PeerStatus};
use amorphos::{Host, HostName};
use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::backlog::COUNT_PATIENCE;
use super::problem::Problem;
use super::state::{Admin, Shared};

/// How many peers' messages are asked for their error, at two short reads each.
const MOST_EXPLAINED: usize = 100;

#[derive(Serialize, Deserialize)]
pub(crate) struct Peers {
    pub(crate) peers: Vec<Peer>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Peer {
    pub(crate) host: String,
    pub(crate) health: String,
    pub(crate) protocol: Option<String>,
    pub(crate) pending: Option<u64>,
    pub(crate) dead: Option<u64>,
    pub(crate) sent: u64,
    pub(crate) received: u64,
    pub(crate) last_heard_seconds: Option<f64>,
    pub(crate) last_error: Option<String>,
    last_error_kind: Option<String>,
    advice: Option<String>,
    calls: usize,
    running: usize,
    queued_bytes: usize,
    links: Vec<Value>,
}

impl From<PeerStatus> for Peer {
    fn from(status: PeerStatus) -> Self {
        let error = status.last_error.as_ref();
        let links = status.links.iter().map(|link| {
            json!({"protocol": link.protocol, "dialled": link.dialled, "age-seconds": link.age.as_secs_f64()})
        });
        let health = match error {
            Some(_) => "down",
            None if status.links.is_empty() => "idle",
            None => "up",
        };
        Self {
            host: status.host.to_string(),
            health: health.into(),
            protocol: status.links.first().map(|link| link.protocol.clone()),
            pending: None,
            dead: None,
            sent: status.sent,
            received: status.received,
            last_heard_seconds: status.last_heard.map(|ago| ago.as_secs_f64()),
            last_error: error.map(ToString::to_string),
            last_error_kind: error.map(|error| error.kind().as_str().into()),
            advice: error.and_then(|error| error.advice()).map(Into::into),
            calls: status.calls,
            running: status.running,
            queued_bytes: status.queued_bytes,
            links: links.collect(),
        }
    }
}

/// The hosts dealt with lately, and those that have messages waiting.
pub(super) async fn all_peers(admin: &Admin) -> (Vec<Peer>, Option<Vec<Backlog>>) {
    let backlog = admin.backlog.get(&admin.host).await;
    let mut peers: BTreeMap<HostName, Peer> = BTreeMap::new();
    for status in admin.host.peers() {
        let none = backlog.as_ref().map(|_| 0);
        peers.insert(
            status.host.clone(),
            Peer {
                pending: none,
                dead: none,
                ..status.into()
            },
        );
    }
    for waiting in backlog.iter().flatten() {
        let peer = peers.entry(waiting.host.clone()).or_insert_with(|| Peer {
            host: waiting.host.to_string(),
            health: "idle".into(),
            ..Peer::default()
        });
        (peer.pending, peer.dead) = (Some(waiting.pending), Some(waiting.dead));
    }
    (peers.into_values().collect(), backlog)
}

/// A peer can be reachable and still refuse its messages. Then only the outbox knows why.
async fn explain(host: &Host, peers: &mut [Peer]) -> Option<()> {
    let backlog = |peer: &Peer| peer.pending.unwrap_or(0) + peer.dead.unwrap_or(0);
    let mut unexplained: Vec<_> = peers
        .iter_mut()
        .filter(|peer| peer.last_error.is_none() && backlog(peer) > 0)
        .collect();
    unexplained.sort_by_key(|peer| Reverse(backlog(peer)));
    for peer in unexplained.into_iter().take(MOST_EXPLAINED) {
        let name = peer.host.parse().ok()?;
        peer.last_error = host.outbox().last_error(&name).await.ok()?;
    }
    Some(())
}

pub(super) async fn peers(State(admin): Shared) -> Json<Peers> {
    let (mut peers, _) = all_peers(&admin).await;
    _ = tokio::time::timeout(COUNT_PATIENCE, explain(&admin.host, &mut peers)).await;
    Json(Peers { peers })
}

fn action(action: &ActionStats) -> Value {
    json!({"protocol": action.protocol, "service": action.service, "action": action.action, "durable": action.durable})
}

pub(super) async fn host(State(admin): Shared) -> Result<Json<Value>, Problem> {
    let host = &admin.host;
    Ok(Json(json!({
        "name": host.name(),
        "version": env!("CARGO_PKG_VERSION"),
        "uptime-seconds": admin.started.elapsed().as_secs_f64(),
        "store": if host.store().await?.is_shared() { "postgres" } else { "sqlite" },
        "replica": host.replicas().is_clustered().then(|| host.replicas().id()),
        "info": host.info(),
        "actions": host.stats().actions.iter().map(action).collect::<Value>(),
    })))
}

fn histogram(times: &Histogram) -> Value {
    let buckets = times.buckets.iter();
    let buckets =
        buckets.map(|(bound, count)| json!({"up-to-seconds": bound.as_secs_f64(), "count": count}));
    json!({"count": times.count, "total-seconds": times.total.as_secs_f64(), "buckets": buckets.collect::<Value>()})
}

pub(super) async fn stats(State(admin): Shared) -> Json<Value> {
    let stats = admin.host.stats();
    let actions = stats.actions.iter().map(|stats| {
        let mut entry = action(stats);
        entry["requests"] = histogram(&stats.requests);
        entry["failures"] = stats.failures.into();
        entry
    });
    Json(json!({
        "uptime-seconds": admin.started.elapsed().as_secs_f64(),
        "packets-sent": stats.packets_sent,
        "packets-received": stats.packets_received,
        "messages-sent": stats.messages_sent,
        "messages-received": stats.messages_received,
        "dropped": stats.dropped.iter().map(|(why, count)| (why.as_str(), *count)).collect::<Value>(),
        "refused": stats.refused,
        "calls": histogram(&stats.calls),
        "calls-failed": stats.calls_failed.iter().map(|(kind, count)| (kind.as_str(), *count)).collect::<Value>(),
        "sends-stored": stats.sends_stored,
        "sends-answered": stats.sends_answered,
        "sends-dead": stats.sends_dead,
        "running": stats.running,
        "queued-bytes": stats.queued_bytes,
        "actions": actions.collect::<Value>(),
    }))
}
