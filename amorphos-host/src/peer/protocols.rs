//! The connection protocols that the host offers, each known by its rank in our order of preference,
//! and the choice among those that a peer offers too.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use amorphos_core::{ConnectionInfo, HostInfo, HostName, PacketLimits};
use async_trait::async_trait;
use tokio::time::timeout;

use super::Link;
use super::calls::USUAL_LIMIT;
use super::packing::Capacity;
use crate::base::{Error, ErrorKind, Limits};
use crate::net::staggered;

/// How long one protocol has to connect before the next is tried beside it.
const HEAD_START: Duration = Duration::from_secs(3);
const MOST_BYTES: &str = "max-packet-bytes";
const MOST_MESSAGES: &str = "max-packet-messages";
pub(super) const MOST_RUNNING: &str = "max-running-requests";

/// A limit that a peer publishes, if it is a positive number.
pub(super) fn limit_in(offer: Option<&ConnectionInfo>, name: &str) -> Option<usize> {
    let limit = offer?.parameter(name)?.as_u64()?;
    usize::try_from(limit).ok().filter(|limit| *limit > 0)
}

/// The connection protocols themselves.
#[async_trait]
pub(crate) trait Connectors: Send + Sync {
    fn describe(self: Arc<Self>, rank: usize) -> Vec<ConnectionInfo>;

    async fn connect(
        self: Arc<Self>,
        rank: usize,
        peer: HostName,
        offer: ConnectionInfo,
    ) -> Result<Box<dyn Link>, Error>;
}

/// A protocol's rank, and the peer's best entry for it.
pub(crate) type Offer = (usize, ConnectionInfo);

pub(crate) struct Protocols {
    pub(crate) names: Vec<String>,
    /// Set before the host starts. They lead back to the host, so they are not held from here.
    pub(crate) connectors: OnceLock<Weak<dyn Connectors>>,
    /// The parameters that are published as `true`, each for an ability of this host.
    pub(crate) abilities: OnceLock<Vec<&'static str>>,
    packet: PacketLimits,
    running_per_peer: usize,
    handshake_timeout: Duration,
}

impl Protocols {
    pub(crate) fn new(names: Vec<String>, limits: &Limits) -> Self {
        Self {
            names,
            connectors: OnceLock::new(),
            abilities: OnceLock::new(),
            packet: limits.packet.clone(),
            running_per_peer: limits.running_per_peer,
            handshake_timeout: limits.handshake_timeout,
        }
    }

    fn connectors(&self) -> Option<Arc<dyn Connectors>> {
        self.connectors.get()?.upgrade()
    }

    fn describe(&self, rank: usize) -> Vec<ConnectionInfo> {
        self.connectors()
            .map(|all| all.describe(rank))
            .unwrap_or_default()
    }

    /// Our entries for `/.amorphos`.
    pub(crate) fn published(&self) -> Vec<ConnectionInfo> {
        let (ours, usual) = (&self.packet, PacketLimits::default());
        let limits = [
            (MOST_BYTES, ours.packet_bytes, usual.packet_bytes),
            (MOST_MESSAGES, ours.packet_messages, usual.packet_messages),
            (MOST_RUNNING, self.running_per_peer, USUAL_LIMIT),
        ];
        // A socket has no way to refuse one packet and ask for smaller, so peers are told ahead.
        let with_limits = |entry: ConnectionInfo| {
            let unusual = limits.iter().filter(|(_, ours, usual)| ours != usual);
            let abilities = self.abilities.get().into_iter().flatten();
            let entry = abilities.fold(entry, |entry, name| entry.with_parameter(name, true));
            unusual.fold(entry, |entry, (name, ours, _)| {
                entry.with_parameter(name, *ours)
            })
        };
        (0..self.names.len())
            .flat_map(|rank| self.describe(rank))
            .map(with_limits)
            .collect()
    }

    /// What a packet may hold for a peer that makes `offer`.
    pub(super) fn capacity(&self, offer: Option<&ConnectionInfo>) -> Capacity {
        let theirs = |name| limit_in(offer, name);
        let (ours, usual) = (&self.packet, PacketLimits::default());
        Capacity {
            bytes: theirs(MOST_BYTES)
                .unwrap_or(usual.packet_bytes)
                .min(ours.packet_bytes.max(usual.packet_bytes)),
            messages: theirs(MOST_MESSAGES)
                .unwrap_or(usual.packet_messages)
                .min(ours.packet_messages),
        }
    }

    /// The highest of their versions that is compatible with one of ours.
    pub(crate) fn best_offer(&self, rank: usize, theirs: &HostInfo) -> Option<ConnectionInfo> {
        let ours = self.describe(rank);
        let fitting = ours
            .iter()
            .filter_map(|ours| theirs.connection(ours.name(), ours.version()));
        fitting.max_by_key(|offer| offer.version()).cloned()
    }

    /// The protocols that we share with `peer`, in our order.
    pub(crate) fn common(&self, peer: &HostName, theirs: &HostInfo) -> Result<Vec<Offer>, Error> {
        let offer = |rank| Some((rank, self.best_offer(rank, theirs)?));
        let common: Vec<_> = (0..self.names.len()).filter_map(offer).collect();
        if !common.is_empty() {
            return Ok(common);
        }
        let list = |entries: &[ConnectionInfo]| {
            let entries = entries
                .iter()
                .map(|entry| format!("{} {}", entry.name(), entry.version()));
            format!("[{}]", entries.collect::<Vec<_>>().join(", "))
        };
        let message = format!(
            "no common connection protocol: {peer} offers {}, and we offer {}",
            list(theirs.connections()),
            list(&self.published())
        );
        Err(Error::new(ErrorKind::NoCommonProtocol, message)
            .with_advice("add one of the other's protocols to `connections` under [federation]"))
    }

    /// Connects by one protocol. No message has been sent yet, whatever the error.
    pub(crate) async fn connect(
        &self,
        peer: &HostName,
        (rank, offer): Offer,
    ) -> Result<Box<dyn Link>, Error> {
        // Budget for a handshake, and for the peer to fetch our keys.
        let limit = self.handshake_timeout * 2;
        let connectors = self.connectors().ok_or_else(Error::stopped)?;
        match timeout(limit, connectors.connect(rank, peer.clone(), offer)).await {
            Ok(outcome) => outcome.map_err(Error::undelivered),
            Err(_) => Err(Error::new(
                ErrorKind::TimedOut,
                format!(
                    "{peer} did not finish connecting within {limit:?}, twice the limit handshake-timeout"
                ),
            )),
        }
    }

    /// Connects by the first of `offers` that works, and gives its rank.
    pub(super) async fn race(
        &self,
        peer: &HostName,
        offers: Vec<Offer>,
    ) -> Result<(usize, Box<dyn Link>), Error> {
        let attempt = |offer: Offer| async move {
            let rank = offer.0;
            let outcome = self.connect(peer, offer).await;
            outcome
                .map(|link| (rank, link))
                .map_err(|error| (rank, error))
        };
        let attempts = offers.into_iter().map(attempt).collect();
        let errors = match staggered(attempts, HEAD_START, |(_, error)| {
            error.holds_for_every_protocol()
        })
        .await
        {
            Ok(linked) => return Ok(linked),
            Err(errors) => errors,
        };
        // A refusal comes from the host itself, so it says more than a failure on the way there.
        let refusal = errors
            .iter()
            .find(|(_, error)| error.kind() == ErrorKind::Refused);
        let Some((_, main)) = refusal.or(errors.first()) else {
            return Err(Error::new(
                ErrorKind::NoCommonProtocol,
                "no better protocol is offered",
            ));
        };
        if errors
            .iter()
            .all(|(_, error)| error.to_string() == main.to_string())
        {
            return Err(main.clone());
        }
        let each = errors
            .iter()
            .map(|(rank, error)| format!("{}: {error}", self.names[*rank]));
        Err(main.clone().reworded(each.collect::<Vec<_>>().join("; ")))
    }
}
