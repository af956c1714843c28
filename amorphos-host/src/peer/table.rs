use std::sync::Arc;

use amorphos_core::HostName;
use crossbeam_utils::CachePadded;
use dashmap::DashMap;

use tokio::sync::Notify;

use super::{Peer, keeper};
use crate::meter::{Meter, Total};
use crate::outbox::Desk;
use crate::{Error, ErrorKind, Host, Limits};

/// The peers in memory, and the totals that they share.
pub(crate) struct Peers {
    table: DashMap<HostName, Arc<Peer>>,
    pub(crate) local: Arc<Peer>,
    pub(crate) totals: Totals,
}

pub(crate) struct Totals {
    pub(crate) queued: Arc<Total>,
    pub(crate) running: Arc<Total>,
    running_bytes: Arc<Total>,
}

impl Totals {
    fn peer(&self, name: HostName, is_local: bool, limits: &Limits) -> Arc<Peer> {
        // Local requests stand for many users, so only the total holds them.
        let running = if is_local {
            limits.running_total
        } else {
            limits.running_per_peer
        };
        Arc::new(Peer {
            name,
            is_local,
            queued: Meter::new(
                "queued-bytes-per-peer",
                limits.queued_bytes_per_peer,
                &self.queued,
            ),
            running: Meter::new("running-per-peer", running, &self.running),
            running_bytes: Meter::new(
                "running-bytes-per-peer",
                limits.running_bytes_per_peer,
                &self.running_bytes,
            ),
            desk: Desk::default(),
            state: CachePadded::default(),
            wake_keeper: Notify::new(),
        })
    }
}

impl Peers {
    pub(crate) fn new(us: HostName, limits: &Limits) -> Self {
        let totals = Totals {
            queued: Total::new("queued-bytes-total", limits.queued_bytes_total),
            running: Total::new("running-total", limits.running_total),
            running_bytes: Total::new("running-bytes-total", limits.running_bytes_total),
        };
        Self {
            table: DashMap::new(),
            local: totals.peer(us, true, limits),
            totals,
        }
    }

    pub(crate) fn get(&self, name: &HostName) -> Option<Arc<Peer>> {
        match *name == self.local.name {
            true => Some(Arc::clone(&self.local)),
            false => self.table.get(name).map(|peer| Arc::clone(&peer)),
        }
    }

    /// The peer `name`, entered in the table if it is new. It stays there while it is held.
    pub(crate) fn enter(&self, host: &Host, name: &HostName) -> Result<Arc<Peer>, Error> {
        if host.0.lifecycle.has_stopped() {
            return Err(Error::stopped());
        }
        if let Some(peer) = self.get(name) {
            return Ok(peer);
        }
        let limit = host.limits().peers;
        if self.table.len() >= limit {
            self.table.retain(|_, peer| !retire(peer));
        }
        if self.table.len() >= limit {
            return Err(Error::new(
                ErrorKind::Overloaded,
                format!("the limit peers of {limit} is reached"),
            ));
        }
        let peer = self.table.entry(name.clone()).or_insert_with(|| {
            let peer = self.totals.peer(name.clone(), false, host.limits());
            host.spawn(keeper::keep(host.clone(), Arc::clone(&peer)));
            peer
        });
        Ok(Arc::clone(&peer))
    }

    pub(super) fn remove_if_unused(&self, name: &HostName) {
        self.table.remove_if(name, |_, peer| retire(peer));
    }

    /// The other hosts, in no order.
    pub(crate) fn all(&self) -> Vec<Arc<Peer>> {
        self.table.iter().map(|peer| Arc::clone(&peer)).collect()
    }
}

/// Retires a peer that only the table and its keeper hold. Links, calls, running requests and the
/// courier each hold it too, and the table's lock keeps anyone from taking it meanwhile.
fn retire(peer: &Arc<Peer>) -> bool {
    let mut state = peer.state.lock();
    state.retired = Arc::strong_count(peer) <= 2 && state.queue.is_empty();
    if state.retired {
        peer.wake_keeper.notify_one();
    }
    state.retired
}
