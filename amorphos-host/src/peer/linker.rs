//! What it takes to open a link to any peer, and to keep it. No host that is ruled out is dialled.

use std::sync::{Arc, OnceLock, Weak};

use amorphos_core::{HostInfo, HostName};

use tokio::sync::Semaphore;

use super::{Link, Protocols, Receiver};
use crate::base::{Admission, Error, Limits, Replicas, Tasks};
use crate::discovery::Discovery;

/// Bounds the dials that only the outbox waits for, so that a crowd of peers that are down takes
/// little memory and few descriptors.
pub(crate) struct DialPermits {
    pub(super) untried: Semaphore,
    pub(super) failing: Semaphore,
}

impl Default for DialPermits {
    fn default() -> Self {
        Self {
            untried: Semaphore::new(512),
            failing: Semaphore::new(256),
        }
    }
}

pub(crate) struct Linker {
    pub(crate) us: HostName,
    pub(crate) limits: Limits,
    pub(crate) tasks: Tasks,
    pub(crate) admission: Arc<Admission>,
    pub(crate) discovery: Arc<Discovery>,
    pub(crate) protocols: Arc<Protocols>,
    pub(crate) replicas: Replicas,
    pub(crate) permits: DialPermits,
    /// Set before the host starts. It leads back to the peers, so it is not held from here.
    pub(crate) receiver: OnceLock<Weak<dyn Receiver>>,
}

impl Linker {
    pub(super) fn receiver(&self) -> Option<Arc<dyn Receiver>> {
        self.receiver.get()?.upgrade()
    }

    /// Links to `peer` by the best protocol whose rank `is_wanted`, leaving `suspect` for last.
    pub(super) async fn connect(
        &self,
        peer: &HostName,
        is_wanted: impl Fn(usize) -> bool,
        suspect: Option<usize>,
    ) -> Result<(usize, Box<dyn Link>), Error> {
        self.admission.check(peer)?;
        let offers = |theirs: &HostInfo| {
            let mut common = self.protocols.common(peer, theirs)?;
            common.retain(|(rank, _)| is_wanted(*rank));
            common.sort_by_key(|(rank, _)| Some(*rank) == suspect);
            Ok(common)
        };
        let race = |offers: Result<_, Error>| async { self.protocols.race(peer, offers?).await };
        let from_cache = self
            .discovery
            .cached(peer)
            .is_some_and(|known| known.is_fresh());
        let info = self.discovery.look_up(peer).await?;
        match race(offers(&info)).await {
            // The peer may have restarted with other protocols or paths.
            Err(error) if from_cache && !error.holds_for_every_protocol() => {
                match self.discovery.refresh(peer).await {
                    Ok(newer) if newer != info => race(offers(&newer)).await,
                    _ => Err(error),
                }
            }
            outcome => outcome,
        }
    }
}
