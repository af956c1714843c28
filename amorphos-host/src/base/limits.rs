//! The bounds on what other parties can make a host hold or wait for. None may be zero.

use std::time::Duration;

use amorphos_core::{HostPattern, PacketLimits};

use super::{StartError, clock};

const MIB: usize = 1 << 20;
/// The most keys that a host publishes, and that we read of another's.
pub(crate) const MOST_KEYS: usize = 16;

/// Makes the struct, its defaults and its check from one line for each limit.
macro_rules! limits {
    ($($(#[$doc:meta])* $name:ident: $kind:ty = $default:expr,)*) => {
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
            $($(#[$doc])* pub $name: $kind,)*
        }

        impl Default for Limits {
            fn default() -> Self {
                Self { $($name: $default,)* }
            }
        }

        impl Limits {
            /// Refuses limits under which the host could do nothing, or that overflow a clock.
            pub(crate) fn check(&self) -> Result<(), StartError> {
                $(self.$name.check(stringify!($name))?;)*
                Ok(())
            }
        }
    };
}

limits! {
    /// The sizes of a packet and its parts.
    packet: PacketLimits = PacketLimits::default(),
    /// Bytes of host information: 64 KiB.
    host_info_bytes: usize = 64 << 10,
    /// Time to fetch host information, redirects included: 10 s.
    host_info_timeout: Duration = Duration::from_secs(10),
    /// Requests running for one peer: 1,024.
    running_per_peer: usize = 1024,
    /// Requests running for all peers: 16,384.
    running_total: usize = 16_384,
    /// Payload bytes held by the running requests of one peer: 64 MiB.
    running_bytes_per_peer: usize = 64 * MIB,
    /// Payload bytes held by the running requests of all peers: 128 MiB.
    running_bytes_total: usize = 128 * MIB,
    /// Requests that one peer may make in a second, or at once after a quiet second. There is no
    /// such limit by default.
    requests_per_second: Option<u32> = None,
    /// What stands in its place for certain peers, or `None` for no limit. The narrowest pattern counts.
    requests_per_second_for: Vec<(HostPattern, Option<u32>)> = Vec::new(),
    /// Whether the names under one registered domain share their requests per second: no.
    requests_by_domain: bool = false,
    /// Bytes queued in memory for one peer: 16 MiB.
    queued_bytes_per_peer: usize = 16 * MIB,
    /// Bytes queued in memory for all peers: 128 MiB.
    queued_bytes_total: usize = 128 * MIB,
    /// Bytes on disk for one peer, in stored answers and trace notes: 4 GiB. Past that, its new
    /// requests to durable actions are `overloaded`. What handlers write themselves is not counted.
    stored_bytes_per_peer: u64 = 4 << 30,
    /// The same for all peers: 16 GiB.
    stored_bytes_total: u64 = 16 << 30,
    /// Peers held in memory: 16,384.
    peers: usize = 16_384,
    /// Open connections to the listener: 8,192.
    connections: usize = 8192,
    /// Time to finish a TLS handshake, a request head, a login or a join: 10 s.
    handshake_timeout: Duration = Duration::from_secs(10),
    /// Time after which a handler is cancelled: 5 minutes.
    handler_timeout: Duration = Duration::from_secs(300),
    /// Time that a peer may take to accept a packet, or to post one: 30 s.
    write_timeout: Duration = Duration::from_secs(30),
    /// Time without a packet after which a link that we dialled is closed: 5 minutes.
    link_idle: Duration = Duration::from_secs(300),
    /// Time on a fallback connection protocol before a preferred one is tried again: 30 s. It
    /// doubles with each failure, up to 32 times that.
    fallback_retry: Duration = Duration::from_secs(30),
    /// Time that a shutdown gives running requests to finish and be answered: 10 s.
    shutdown_timeout: Duration = Duration::from_secs(10),
}

impl Limits {
    /// The largest payload that these limits let through.
    pub(crate) fn payload_room(&self) -> usize {
        /// Room in a packet for what stands around a payload.
        const ENVELOPE_BYTES: usize = 1024;
        let limits = &self.packet;
        let in_packet = limits.packet_bytes.saturating_sub(ENVELOPE_BYTES);
        limits
            .payload_bytes
            .min(in_packet.max(limits.packet_bytes / 2))
    }
}

/// The value of a limit, which is checked by its type.
trait Limit {
    fn check(&self, field: &str) -> Result<(), StartError>;
}

fn require(holds: bool, field: &str, rule: &str) -> Result<(), StartError> {
    let refusal = || format!("the limit {} must be {rule}", field.replace('_', "-"));
    holds
        .then_some(())
        .ok_or_else(|| StartError::Config(refusal()))
}

impl Limit for usize {
    fn check(&self, field: &str) -> Result<(), StartError> {
        require(*self > 0, field, "more than 0")
    }
}

impl Limit for u64 {
    fn check(&self, field: &str) -> Result<(), StartError> {
        require(*self > 0, field, "more than 0")
    }
}

impl Limit for Duration {
    fn check(&self, field: &str) -> Result<(), StartError> {
        let holds = !self.is_zero() && *self <= clock::YEAR;
        require(holds, field, "more than 0 and at most a year")
    }
}

impl Limit for Option<u32> {
    fn check(&self, field: &str) -> Result<(), StartError> {
        require(*self != Some(0), field, "more than 0")
    }
}

impl Limit for Vec<(HostPattern, Option<u32>)> {
    fn check(&self, _: &str) -> Result<(), StartError> {
        self.iter()
            .try_for_each(|(_, rate)| rate.check("requests_per_second"))
    }
}

impl Limit for bool {
    fn check(&self, _: &str) -> Result<(), StartError> {
        Ok(())
    }
}

impl Limit for PacketLimits {
    fn check(&self, _: &str) -> Result<(), StartError> {
        self.packet_bytes.check("packet_bytes")?;
        self.packet_messages.check("packet_messages")?;
        self.payload_bytes.check("payload_bytes")?;
        self.payload_depth.check("payload_depth")?;
        self.id_bytes.check("id_bytes")?;
        self.name_bytes.check("name_bytes")
    }
}
