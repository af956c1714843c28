//! The bounds on what other parties can make a host hold or wait for. None may be zero.

use std::time::Duration;

use amorphos_core::{HostPattern, PacketLimits};

use super::{StartError, clock};

const MIB: usize = 1 << 20;
/// The most keys that a host publishes, and that we read of another's.
pub(crate) const MOST_KEYS: usize = 16;

/// The bounds on what other parties can make a host hold or wait for. Start from
/// `Limits::default()` and assign to its fields. A refusal names its limit as the field is named,
/// with hyphens.
///
/// The last quarter of each total is kept for peers that use little, so a few greedy or stalled
/// peers cannot starve the rest.
///
/// ```
/// # use amorphos_host::{Config, Limits};
/// let mut limits = Limits::default();
/// limits.running_per_peer = 64;
/// limits.packet.payload_bytes = 16 << 10;
/// let config = Config::new("a.example".parse()?).limits(limits);
/// # Ok::<(), amorphos_core::NameError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The sizes of a packet and its parts.
    pub packet: PacketLimits,
    /// Bytes of host information: 64 KiB.
    pub host_info_bytes: usize,
    /// Time to fetch host information, redirects included: 10 s.
    pub host_info_timeout: Duration,
    /// Requests running for one peer: 1,024.
    pub running_per_peer: usize,
    /// Requests running for all peers: 16,384.
    pub running_total: usize,
    /// Payload bytes held by the running requests of one peer: 64 MiB.
    pub running_bytes_per_peer: usize,
    /// Payload bytes held by the running requests of all peers: 128 MiB.
    pub running_bytes_total: usize,
    /// Requests that one peer may make in a second, or at once after a quiet second. There is no
    /// such limit by default.
    pub requests_per_second: Option<u32>,
    /// What stands in its place for certain peers, or `None` for no limit. The narrowest pattern counts.
    pub requests_per_second_for: Vec<(HostPattern, Option<u32>)>,
    /// Whether the names under one registered domain share their requests per second: no.
    pub requests_by_domain: bool,
    /// Bytes queued in memory for one peer: 16 MiB.
    pub queued_bytes_per_peer: usize,
    /// Bytes queued in memory for all peers: 128 MiB.
    pub queued_bytes_total: usize,
    /// Peers held in memory: 16,384.
    pub peers: usize,
    /// Open connections to the listener: 8,192.
    pub connections: usize,
    /// Time to finish a TLS handshake, a request head, a login or a join: 10 s.
    pub handshake_timeout: Duration,
    /// Time after which a handler is cancelled: 5 minutes.
    pub handler_timeout: Duration,
    /// Time that a peer may take to accept a packet, or to post one: 30 s.
    pub write_timeout: Duration,
    /// Time without a packet after which a link that we dialled is closed: 5 minutes.
    pub link_idle: Duration,
    /// Time on a fallback connection protocol before a preferred one is tried again: 30 s. It
    /// doubles with each failure, up to 32 times that.
    pub fallback_retry: Duration,
    /// Time that a shutdown gives running requests to finish and be answered: 10 s.
    pub shutdown_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            packet: PacketLimits::default(),
            host_info_bytes: 64 << 10,
            host_info_timeout: Duration::from_secs(10),
            running_per_peer: 1024,
            running_total: 16_384,
            running_bytes_per_peer: 64 * MIB,
            running_bytes_total: 128 * MIB,
            requests_per_second: None,
            requests_per_second_for: Vec::new(),
            requests_by_domain: false,
            queued_bytes_per_peer: 16 * MIB,
            queued_bytes_total: 128 * MIB,
            peers: 16_384,
            connections: 8192,
            handshake_timeout: Duration::from_secs(10),
            handler_timeout: Duration::from_secs(300),
            write_timeout: Duration::from_secs(30),
            link_idle: Duration::from_secs(300),
            fallback_retry: Duration::from_secs(30),
            shutdown_timeout: Duration::from_secs(10),
        }
    }
}

impl Limits {
    /// Refuses limits under which the host could do nothing, or that overflow a clock.
    pub(crate) fn check(&self) -> Result<(), StartError> {
        let overrides = self.requests_per_second_for.iter().map(|(_, rate)| *rate);
        let lowest_rate = overrides.chain([self.requests_per_second]).flatten().min();
        let amounts = [
            ("packet-bytes", self.packet.packet_bytes),
            ("packet-messages", self.packet.packet_messages),
            ("payload-bytes", self.packet.payload_bytes),
            ("payload-depth", self.packet.payload_depth),
            ("id-bytes", self.packet.id_bytes),
            ("name-bytes", self.packet.name_bytes),
            ("host-info-bytes", self.host_info_bytes),
            ("running-per-peer", self.running_per_peer),
            ("running-total", self.running_total),
            ("running-bytes-per-peer", self.running_bytes_per_peer),
            ("running-bytes-total", self.running_bytes_total),
            ("queued-bytes-per-peer", self.queued_bytes_per_peer),
            ("queued-bytes-total", self.queued_bytes_total),
            ("requests-per-second", lowest_rate.unwrap_or(1) as usize),
            ("peers", self.peers),
            ("connections", self.connections),
        ];
        if let Some((name, _)) = amounts.iter().find(|(_, amount)| *amount == 0) {
            return Err(StartError::Config(format!(
                "the limit {name} must be more than 0"
            )));
        }
        let times = [
            ("host-info-timeout", self.host_info_timeout),
            ("handshake-timeout", self.handshake_timeout),
            ("handler-timeout", self.handler_timeout),
            ("write-timeout", self.write_timeout),
            ("link-idle", self.link_idle),
            ("fallback-retry", self.fallback_retry),
            ("shutdown-timeout", self.shutdown_timeout),
        ];
        match times
            .iter()
            .find(|(_, time)| time.is_zero() || *time > clock::YEAR)
        {
            Some((name, _)) => Err(StartError::Config(format!(
                "the limit {name} must be more than 0 and at most a year"
            ))),
            None => Ok(()),
        }
    }
}
