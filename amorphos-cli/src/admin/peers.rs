//! `GET /v1/peers`: how other hosts are. It answers while the database is down.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use amorphos::outbox::Backlog;
use amorphos::stats::{LinkStatus, PeerStatus};
use amorphos::{Host, HostName};
use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::backlog::COUNT_PATIENCE;
use super::schema;
use super::state::{Admin, Shared};

/// How many peers' messages are asked for their error, at two short reads each.
const MOST_EXPLAINED: usize = 100;
/// A linked peer that sends nothing for this long after a request is `not-answering`.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Peers {
    pub(crate) peers: Vec<Peer>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Peer {
    pub(crate) host: String,
    /// The first that holds: `blocked`; `down` if the last attempt to reach it failed; `idle` with no
    /// open link; `not-answering` if it has sent nothing in the 10 s since a request; `up`.
    #[schema(value_type = schema::Health)]
    pub(crate) health: String,
    /// The connection protocol in use.
    #[schema(required)]
    pub(crate) protocol: Option<String>,
    /// Null while the database is down.
    #[schema(required)]
    pub(crate) pending: Option<u64>,
    #[schema(required)]
    pub(crate) dead: Option<u64>,
    pub(crate) sent: u64,
    pub(crate) received: u64,
    /// How often it has been turned away because it is blocked.
    #[serde(default)]
    pub(crate) refused: u64,
    /// What it makes this host keep on disk, which `stored-bytes-per-peer` bounds.
    #[serde(default)]
    pub(crate) stored_bytes: u64,
    #[schema(required)]
    pub(crate) last_heard_seconds: Option<f64>,
    /// Why it cannot be reached, or else the error of a waiting or dead message.
    #[schema(required)]
    pub(crate) last_error: Option<String>,
    /// Null unless the last attempt to reach it failed.
    #[schema(required)]
    last_error_kind: Option<String>,
    #[schema(required)]
    pub(super) advice: Option<String>,
    /// Whether we have heard from it, or keep a link to it. A mistyped name is neither.
    #[serde(skip)]
    pub(super) is_known: bool,
    /// Our calls that wait for it.
    calls: usize,
    /// Its requests that run here.
    running: usize,
    queued_bytes: usize,
    links: Vec<Link>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
struct Link {
    protocol: String,
    dialled: bool,
    age_seconds: f64,
}

impl From<PeerStatus> for Peer {
    fn from(status: PeerStatus) -> Self {
        let error = status.last_error.as_ref();
        let links = status.links.iter().map(|link| Link {
            protocol: link.protocol.clone(),
            dialled: link.dialled,
            age_seconds: link.age.as_secs_f64(),
        });
        let health = match error {
            Some(_) => "down",
            None if status.links.is_empty() => "idle",
            None if status.unanswered_for >= Some(LONGEST_SILENCE) => "not-answering",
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
            refused: 0,
            stored_bytes: 0,
            is_known: status.last_heard.is_some() || status.is_kept_linked,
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

/// The hosts dealt with or turned away lately, and those with messages waiting or answers stored.
pub(super) async fn all_peers(admin: &Admin) -> (Vec<Peer>, Option<Vec<Backlog>>) {
    let backlog = admin.backlog.get(&admin.host).await;
    let statuses = admin.host.peers().into_iter().map(|mut status| {
        // The answer to a post may go to another replica, so here silence means nothing.
        let is_posted_to = |link: &LinkStatus| link.protocol != "phoenix-channel";
        if admin.host.replicas().is_clustered() && status.links.first().is_some_and(is_posted_to) {
            status.unanswered_for = None;
        }
        status
    });
    let mut peers: BTreeMap<HostName, Peer> = statuses
        .map(|status| (status.host.clone(), status.into()))
        .collect();
    let blocks = admin.host.blocks();
    for (host, count) in blocks.refusals() {
        peers.entry(host).or_default().refused = count;
    }
    for (host, bytes) in admin.host.stored_bytes() {
        peers.entry(host).or_default().stored_bytes = bytes;
    }
    for waiting in backlog.iter().flatten() {
        let peer = peers.entry(waiting.host.clone()).or_default();
        (peer.pending, peer.dead) = (Some(waiting.pending), Some(waiting.dead));
    }
    let none = backlog.as_ref().map(|_| 0);
    for (host, peer) in &mut peers {
        (peer.pending, peer.dead) = (peer.pending.or(none), peer.dead.or(none));
        peer.host = host.to_string();
        if blocks.covers(host) {
            peer.health = "blocked".into();
        } else if peer.health.is_empty() {
            peer.health = "idle".into();
        }
    }
    (peers.into_values().collect(), backlog)
}

/// A peer can be reachable and still refuse its messages. Then only the outbox knows why.
pub(super) async fn explain(host: &Host, peers: &mut [Peer]) -> Option<()> {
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

/// The hosts dealt with lately, and those with messages waiting or answers stored
#[utoipa::path(get, path = "/v1/peers", operation_id = "listPeers",
    responses((status = OK, body = Peers)))]
pub(super) async fn list(State(admin): Shared) -> Json<Peers> {
    let (mut peers, _) = all_peers(&admin).await;
    _ = tokio::time::timeout(COUNT_PATIENCE, explain(&admin.host, &mut peers)).await;
    Json(Peers { peers })
}
