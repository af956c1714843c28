//! `/metrics`. No label's value is chosen by another host. See `docs/monitoring.md`.

use std::fmt;
use std::time::{SystemTime, UNIX_EPOCH};

use amorphos::feeds::{FeedStats, FollowedFeed};
use amorphos::files::FileStats;
use amorphos::stats::{ActionStats, Histogram, Stats};
use amorphos::streams::StreamStats;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;
use tokio::time::timeout;

use super::backlog::COUNT_PATIENCE;
use super::peers;
use super::problem::Problem;
use super::state::Shared;

const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[derive(Debug)]
struct Snapshot {
    stats: Stats,
    uptime: u64,
    certificate_expires: Option<SystemTime>,
    renewal_failures: Option<u32>,
    peers: [(&'static str, u64); 5],
    /// Empty while the database is down.
    outbox: Vec<(&'static str, u64)>,
    longest_wait: Option<u64>,
    /// What each peer makes this host keep on disk.
    stored: Vec<u64>,
    feeds: FeedStats,
    streams: StreamStats,
    /// None while the database is down.
    followed: Option<Vec<FollowedFeed>>,
    files: FileStats,
    is_ready: bool,
    /// The free and the whole size of the disk that holds `data-dir`.
    disk: Option<(u64, u64)>,
}

/// Metrics for Prometheus
#[utoipa::path(get, path = "/metrics", operation_id = "getMetrics",
    responses((status = OK, content_type = "application/openmetrics-text")))]
pub(super) async fn scrape(State(admin): Shared) -> Result<impl IntoResponse, Problem> {
    let stored = admin.host.outbox();
    let ((peers, backlog), longest_wait, followed, readiness) = tokio::join!(
        peers::all_peers(&admin),
        timeout(COUNT_PATIENCE, stored.longest_wait()),
        timeout(COUNT_PATIENCE, admin.host.feeds().followed()),
        timeout(COUNT_PATIENCE, admin.host.check_ready())
    );
    let disk = rustix::fs::statvfs(&admin.data_dir).ok();
    let with_health = |health| {
        (
            health,
            peers.iter().filter(|peer| peer.health == health).count() as u64,
        )
    };
    let outbox = backlog.iter().flat_map(|hosts| {
        [
            ("pending", hosts.iter().map(|host| host.pending).sum()),
            ("dead", hosts.iter().map(|host| host.dead).sum()),
        ]
    });
    let mut registry = Registry::with_prefix("amorphos");
    registry.register_collector(Box::new(Snapshot {
        stats: admin.host.stats(),
        uptime: admin.started.elapsed().as_secs(),
        certificate_expires: admin.host.tls().expires(),
        renewal_failures: admin.host.tls().renewal_failures(),
        peers: super::schema::HEALTHS.map(with_health),
        outbox: outbox.collect(),
        longest_wait: longest_wait
            .ok()
            .and_then(Result::ok)
            .map(|wait| wait.as_secs()),
        stored: peers.iter().map(|peer| peer.stored_bytes).collect(),
        feeds: admin.host.feeds().stats(),
        streams: admin.host.stream_stats(),
        followed: followed.ok().and_then(Result::ok),
        files: admin.host.files().stats(),
        is_ready: matches!(readiness, Ok(Ok(()))),
        disk: disk.map(|disk| (disk.f_bavail * disk.f_frsize, disk.f_blocks * disk.f_frsize)),
    }));
    let mut body = String::new();
    text::encode(&mut body, &registry).map_err(Problem::unavailable)?;
    Ok(([(header::CONTENT_TYPE, CONTENT_TYPE)], body))
}

fn number(mut metric: MetricEncoder<'_>, kind: MetricType, value: u64) -> fmt::Result {
    match kind {
        Counter => metric.encode_counter::<NoLabelSet, _, u64>(&value, None),
        _ => metric.encode_gauge(&i64::try_from(value).unwrap_or(i64::MAX)),
    }
}

fn times(mut metric: MetricEncoder<'_>, times: &Histogram) -> fmt::Result {
    let within = times
        .buckets
        .iter()
        .map(|(bound, count)| (bound.as_secs_f64(), *count));
    let beyond = times.count - within.clone().map(|(_, count)| count).sum::<u64>();
    let buckets: Vec<_> = within.chain([(f64::INFINITY, beyond)]).collect();
    metric.encode_histogram::<NoLabelSet>(times.total.as_secs_f64(), times.count, &buckets, None)
}

fn labels(action: &ActionStats) -> [(&str, &str); 3] {
    [
        ("protocol", &action.protocol),
        ("service", &action.service),
        ("action", &action.action),
    ]
}

impl Collector for Snapshot {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let stats = &self.stats;
        #[rustfmt::skip]
        let plain = [
            ("packets_sent", Counter, stats.packets_sent, "Packets sent to other hosts."),
            ("packets_received", Counter, stats.packets_received, "Packets taken from other hosts."),
            ("messages_sent", Counter, stats.messages_sent, "Messages in the packets sent."),
            ("messages_received", Counter, stats.messages_received, "Messages in the packets taken."),
            ("sends_stored", Counter, stats.sends_stored, "Messages put in the outbox."),
            ("sends_answered", Counter, stats.sends_answered, "Messages that left the outbox answered."),
            ("sends_dead", Counter, stats.sends_dead, "Messages that became dead letters."),
            ("requests_running", Gauge, stats.running as u64, "Requests running now."),
            ("streams_served", Gauge, self.streams.served as u64, "Streams that this host serves now."),
            ("streams_read", Gauge, self.streams.read as u64, "Streams that this host reads now."),
            ("stream_buffered_bytes", Gauge, self.streams.buffered_bytes as u64, "Bytes of items that readers have yet to confirm."),
            ("stream_items_made", Counter, self.streams.items_made, "Items that streaming actions have made."),
            ("stream_items_read", Counter, self.streams.items_read, "Items read from streams."),
            ("queued_bytes", Gauge, stats.queued_bytes as u64, "Bytes queued in memory for peers."),
            ("stored_bytes", Gauge, self.stored.iter().sum(), "Bytes that other hosts make this one keep on disk."),
            ("largest_peer_stored_bytes", Gauge, self.stored.iter().fold(0, |most, n| most.max(*n)), "The largest share of one peer in them."),
            ("file_bytes_sent", Counter, self.files.sent_bytes, "Bytes of files sent to other hosts."),
            ("file_bytes_fetched", Counter, self.files.fetched_bytes, "Bytes of files fetched from other hosts."),
            ("file_cache_bytes", Gauge, self.files.cache_bytes, "Bytes in the cache of files."),
            ("file_downloads", Gauge, self.files.downloads as u64, "Downloads that other hosts are making now."),
            ("file_fetches", Gauge, self.files.fetches.len() as u64, "Files that this host is fetching now."),
            ("tasks", Gauge, tokio::runtime::Handle::current().metrics().num_alive_tasks() as u64, "Asynchronous tasks alive now."),
            ("log_lines_dropped", Counter, crate::stderr::dropped(), "Lines that standard error did not take."),
            ("uptime_seconds", Gauge, self.uptime, "Time since the start."),
            ("ready", Gauge, u64::from(self.is_ready), "1 if /readyz would give 200."),
            ("events_published", Counter, self.feeds.published, "Events added to this host's feeds."),
            ("events_handled", Counter, self.feeds.handled, "Events that stored follows have got past."),
            ("feed_watches", Gauge, self.feeds.watches as u64, "Watches that followers hold now."),
        ];
        let followed = |count: fn(&FollowedFeed) -> u64| {
            let counts = self.followed.as_ref()?.iter().map(count);
            Some(counts.fold(0, u64::saturating_add))
        };
        let expires = self.certificate_expires.map(|time| {
            time.duration_since(UNIX_EPOCH)
                .unwrap_or_default()
                .as_secs()
        });
        #[rustfmt::skip]
        let if_known = [
            ("follow_lag_events", followed(|feed| feed.lag), "Events that stored follows know of and have yet to get past."),
            ("outbox_longest_wait_seconds", self.longest_wait, "How long the oldest pending message has waited."),
            ("certificate_expiry_timestamp_seconds", expires, "When this host's certificate expires."),
            ("certificate_renewal_failures", self.renewal_failures.map(u64::from), "Orders by ACME that have failed since the last certificate came."),
            ("disk_free_bytes", self.disk.map(|(free, _)| free), "Room left on the disk of data-dir."),
            ("disk_size_bytes", self.disk.map(|(_, size)| size), "The size of that disk."),
        ];
        let known = if_known
            .into_iter()
            .filter_map(|(name, value, help)| Some((name, Gauge, value?, help)));
        for (name, kind, value, help) in plain.into_iter().chain(known) {
            number(
                encoder.encode_descriptor(name, help, None, kind)?,
                kind,
                value,
            )?;
        }

        let dropped = stats.dropped.iter().map(|(why, n)| (why.as_str(), *n));
        let refused = stats.refused.iter().map(|(code, n)| (code.as_str(), *n));
        let failed = stats
            .calls_failed
            .iter()
            .map(|(kind, n)| (kind.as_str(), *n));
        let follows = [
            (
                "following",
                followed(|feed| feed.follows - feed.retrying - feed.stopped),
            ),
            ("retrying", followed(|feed| feed.retrying)),
            ("stopped", followed(|feed| feed.stopped)),
        ];
        let follows = follows
            .into_iter()
            .filter_map(|(state, count)| Some((state, count?)));
        #[rustfmt::skip]
        let labelled = [
            ("follows", Gauge, "state", follows.collect(), "Stored follows."),
            ("messages_dropped", Counter, "reason", dropped.collect(), "Messages dropped without an answer."),
            ("refusals", Counter, "code", refused.collect(), "What was refused before any handler."),
            ("calls_failed", Counter, "kind", failed.collect(), "Our calls that ended in an error."),
            ("peers", Gauge, "health", self.peers.to_vec(), "Hosts dealt with lately."),
            ("outbox_messages", Gauge, "state", self.outbox.clone(), "Messages in the outbox."),
        ];
        for (name, kind, label, values, help) in labelled {
            let mut family = encoder.encode_descriptor(name, help, None, kind)?;
            for (labelled, value) in values {
                number(family.encode_family(&[(label, labelled)])?, kind, value)?;
            }
        }

        let (help, kind) = ("How long our calls took.", MetricType::Histogram);
        times(
            encoder.encode_descriptor("call_duration_seconds", help, None, kind)?,
            &stats.calls,
        )?;
        let help = "How long requests took to handle.";
        let mut family = encoder.encode_descriptor("request_duration_seconds", help, None, kind)?;
        for action in &stats.actions {
            times(family.encode_family(&labels(action))?, &action.requests)?;
        }
        let help = "Requests that ended in a failure.";
        let mut family = encoder.encode_descriptor("request_failures", help, None, Counter)?;
        for action in &stats.actions {
            number(
                family.encode_family(&labels(action))?,
                Counter,
                action.failures,
            )?;
        }
        Ok(())
    }
}
