//! `GET /v1/host` and `GET /v1/stats`: this process's own view, also in a cluster.

use std::collections::BTreeMap;

use amorphos::stats::{self, ActionStats};
use amorphos::{HostInfo, HostName};
use axum::Json;
use axum::extract::State;
use serde::Serialize;
use utoipa::ToSchema;

use super::files::FileStats;
use super::schema;
use super::state::{Reply, Shared};
use crate::duration::date;

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Host {
    #[schema(value_type = schema::HostName)]
    name: HostName,
    version: &'static str,
    /// The format of stored data that this version writes, and the newest that it opens.
    stored_format: u32,
    uptime_seconds: f64,
    #[schema(value_type = schema::Database)]
    store: &'static str,
    /// This replica's id, in a cluster.
    #[schema(required)]
    replica: Option<String>,
    /// When the certificate that is served expires; null if there is none.
    #[schema(required, format = DateTime)]
    certificate_expires: Option<String>,
    /// The host information, as served at /.amorphos.
    #[schema(value_type = Object)]
    info: HostInfo,
    actions: Vec<Action>,
}

#[derive(Serialize, ToSchema)]
struct Action {
    protocol: String,
    service: String,
    action: String,
    durable: bool,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Stats {
    uptime_seconds: f64,
    packets_sent: u64,
    packets_received: u64,
    messages_sent: u64,
    messages_received: u64,
    /// By reason.
    dropped: BTreeMap<String, u64>,
    /// By error code.
    refused: BTreeMap<String, u64>,
    calls: Histogram,
    /// By kind.
    calls_failed: BTreeMap<String, u64>,
    sends_stored: u64,
    sends_answered: u64,
    sends_dead: u64,
    running: usize,
    /// Open now.
    streams_served: usize,
    streams_read: usize,
    queued_bytes: usize,
    files: FileStats,
    actions: Vec<ActionCounts>,
}

#[derive(Serialize, ToSchema)]
struct ActionCounts {
    protocol: String,
    service: String,
    action: String,
    durable: bool,
    requests: Histogram,
    failures: u64,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
struct Histogram {
    count: u64,
    total_seconds: f64,
    /// Not cumulative. The rest of `count` took longer than the last bound.
    buckets: Vec<Bucket>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
struct Bucket {
    up_to_seconds: f64,
    count: u64,
}

fn histogram(times: &stats::Histogram) -> Histogram {
    let buckets = times.buckets.iter().map(|&(bound, count)| Bucket {
        up_to_seconds: bound.as_secs_f64(),
        count,
    });
    Histogram {
        count: times.count,
        total_seconds: times.total.as_secs_f64(),
        buckets: buckets.collect(),
    }
}

/// This host and its actions
#[utoipa::path(get, path = "/v1/host", operation_id = "getHost",
    responses((status = OK, body = Host)))]
pub(super) async fn about(State(admin): Shared) -> Reply<Host> {
    let (host, replicas) = (&admin.host, admin.host.replicas());
    let is_shared = host.store().await?.is_shared();
    let action = |stats: ActionStats| Action {
        protocol: stats.protocol,
        service: stats.service,
        action: stats.action,
        durable: stats.durable,
    };
    Ok(Json(Host {
        name: host.name().clone(),
        version: env!("CARGO_PKG_VERSION"),
        stored_format: crate::version::STORED_FORMAT,
        uptime_seconds: admin.started.elapsed().as_secs_f64(),
        store: if is_shared { "postgres" } else { "sqlite" },
        replica: replicas.is_clustered().then(|| replicas.id().into()),
        certificate_expires: host.tls().expires().map(date),
        info: host.info(),
        actions: host.stats().actions.into_iter().map(action).collect(),
    }))
}

/// Counters and latencies since the start
#[utoipa::path(get, path = "/v1/stats", operation_id = "getStats",
    responses((status = OK, body = Stats)))]
pub(super) async fn stats(State(admin): Shared) -> Json<Stats> {
    let (stats, streams) = (admin.host.stats(), admin.host.stream_stats());
    let action = |stats: ActionStats| ActionCounts {
        requests: histogram(&stats.requests),
        protocol: stats.protocol,
        service: stats.service,
        action: stats.action,
        durable: stats.durable,
        failures: stats.failures,
    };
    let (dropped, failed) = (stats.dropped.iter(), stats.calls_failed.iter());
    Json(Stats {
        uptime_seconds: admin.started.elapsed().as_secs_f64(),
        packets_sent: stats.packets_sent,
        packets_received: stats.packets_received,
        messages_sent: stats.messages_sent,
        messages_received: stats.messages_received,
        dropped: dropped.map(|(why, n)| (why.as_str().into(), *n)).collect(),
        refused: stats.refused,
        calls: histogram(&stats.calls),
        calls_failed: failed.map(|(kind, n)| (kind.as_str().into(), *n)).collect(),
        sends_stored: stats.sends_stored,
        sends_answered: stats.sends_answered,
        sends_dead: stats.sends_dead,
        running: stats.running,
        streams_served: streams.served,
        streams_read: streams.read,
        queued_bytes: stats.queued_bytes,
        files: admin.host.files().stats().into(),
        actions: stats.actions.into_iter().map(action).collect(),
    })
}
