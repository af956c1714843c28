//! The peers in memory, bounded in number. One stays for as long as anything holds it.

use std::sync::{Arc, Weak};

use amorphos_core::{HostName, Packet, Request};
use crossbeam_utils::CachePadded;
use dashmap::DashMap;
use tokio::sync::{Notify, mpsc};
use tokio::time::Instant;

use super::way_back::{OpenReply, WayBack};
use super::{Kind, Link, LinkId, Linker, Outgoing, Peer, Proof, Receiver, connecting, driver};
use crate::base::meter::{Meter, Total};
use crate::base::stats::PeerStatus;
use crate::base::{Counters, Error, ErrorKind, Limits, Phase, Refusal};

/// Enough for a peer with many replicas, each restarting.
const MOST_LINKS: usize = 64;

/// The peers in memory, and the totals that they share.
pub(crate) struct Peers {
    table: Arc<DashMap<HostName, Arc<Peer>>>,
    /// This host, as the sender of its requests to itself.
    pub(crate) local: Arc<Peer>,
    linker: Arc<Linker>,
    pub(crate) totals: Totals,
}

pub(crate) struct Totals {
    pub(crate) queued: Arc<Total>,
    pub(crate) running: Arc<Total>,
    running_bytes: Arc<Total>,
}

impl Totals {
    fn peer(
        &self,
        name: HostName,
        is_local: bool,
        limits: &Limits,
        counters: &Arc<Counters>,
    ) -> Arc<Peer> {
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
            counters: Arc::clone(counters),
            state: CachePadded::default(),
            wake_connecting: Notify::new(),
            cancellations: Default::default(),
            linked: Default::default(),
        })
    }
}

impl Peers {
    pub(crate) fn new(linker: Arc<Linker>, counters: &Arc<Counters>) -> Self {
        let limits = &linker.limits;
        let totals = Totals {
            queued: Total::new("queued-bytes-total", limits.queued_bytes_total),
            running: Total::new("running-total", limits.running_total),
            running_bytes: Total::new("running-bytes-total", limits.running_bytes_total),
        };
        Self {
            table: Arc::default(),
            local: totals.peer(linker.us.clone(), true, limits, counters),
            linker,
            totals,
        }
    }

    /// Says where incoming messages go. The receiver leads back here, so it is not held.
    pub(crate) fn set_receiver(&self, receiver: Weak<dyn Receiver>) {
        _ = self.linker.receiver.set(receiver);
    }

    pub(crate) fn get(&self, name: &HostName) -> Option<Arc<Peer>> {
        match *name == self.local.name {
            true => Some(Arc::clone(&self.local)),
            false => self.table.get(name).map(|peer| Arc::clone(&peer)),
        }
    }

    /// The peer `name`, entered in the table if it is new. It stays there while it is held.
    pub(crate) fn enter(&self, name: &HostName) -> Result<Arc<Peer>, Error> {
        if self.linker.tasks.has_reached(Phase::Stopped) {
            return Err(Error::stopped());
        }
        if let Some(peer) = self.get(name) {
            return Ok(peer);
        }
        let limit = self.linker.limits.peers;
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
            let peer = self.totals.peer(
                name.clone(),
                false,
                &self.linker.limits,
                &self.local.counters,
            );
            let (table, name) = (Arc::clone(&self.table), name.clone());
            let unused = move || _ = table.remove_if(&name, |_, peer| retire(peer));
            self.linker.tasks.spawn(connecting::run(
                Arc::clone(&self.linker),
                Arc::clone(&peer),
                unused,
            ));
            peer
        });
        Ok(Arc::clone(&peer))
    }

    /// Has a link to `name` kept up from now on.
    pub(crate) fn keep_linked(&self, name: &HostName) -> Result<(), Error> {
        let peer = self.enter(name)?;
        peer.state.lock().dialling.is_kept = true;
        peer.wake_connecting.notify_one();
        Ok(())
    }

    /// Every peer, this host included, in no order.
    pub(crate) fn all(&self) -> Vec<Arc<Peer>> {
        let others = self.table.iter().map(|peer| Arc::clone(&peer));
        others.chain([Arc::clone(&self.local)]).collect()
    }

    pub(crate) fn count(&self) -> usize {
        self.table.len()
    }

    /// The connection protocol that last took a packet to `peer`, unless a dial has failed since.
    pub(crate) fn link_to(&self, peer: &Peer) -> Option<&str> {
        self.link_name(peer, peer.state.lock().sent_by)
    }

    /// The connection protocol of the link `via`, or else of `peer`'s latest post.
    pub(crate) fn link_from(&self, peer: &Peer, via: Option<LinkId>) -> Option<&str> {
        let mut state = peer.state.lock();
        let rank = match via {
            Some(link) => state.queue.links.get(link).map(|slot| slot.rank),
            None => state.posted_by,
        };
        self.link_name(peer, rank)
    }

    fn link_name(&self, peer: &Peer, rank: Option<usize>) -> Option<&str> {
        match peer.is_local {
            true => Some("local"),
            false => Some(&self.linker.protocols.names[rank?]),
        }
    }

    /// Ends the links of the peers that are now ruled out, and the calls that wait for them.
    pub(crate) fn review_admission(&self) {
        for peer in self.all() {
            if let Err(error) = self.linker.admission.check(&peer.name) {
                peer.review_links();
                peer.state.lock().queue.calls.fail_all(&error);
            }
        }
    }

    /// The other hosts, by name.
    pub(crate) fn statuses(&self) -> Vec<PeerStatus> {
        let others = self.all().into_iter().filter(|peer| !peer.is_local);
        let mut statuses: Vec<_> = others
            .map(|peer| peer.status(&self.linker.protocols.names))
            .collect();
        statuses.sort_by(|a, b| a.host.cmp(&b.host));
        statuses
    }

    /// Queues a request for its peer, or runs it if it is for this host.
    pub(crate) fn dispatch(
        &self,
        peer: &Arc<Peer>,
        request: Request,
        kind: Kind,
        deadline: Instant,
    ) -> Result<(), Error> {
        if self.linker.tasks.has_reached(Phase::ClosingLinks) {
            return Err(Error::stopped());
        }
        if peer.is_local {
            self.linker
                .receiver()
                .ok_or_else(Error::stopped)?
                .receive_local(peer, request);
            return Ok(());
        }
        let json = request.to_json();
        let room = peer.reserve(json.len()).map_err(|full| {
            Error::new(
                ErrorKind::Overloaded,
                format!("the queue for {} is full: {full}", peer.name),
            )
        })?;
        peer.enqueue(Outgoing::new(json, kind, deadline, room), None);
        Ok(())
    }

    /// Takes in a packet that came by no link, and gives the answers for its reply if it has one.
    pub(crate) async fn receive(
        &self,
        rank: usize,
        from: &Proof,
        packet: &str,
        has_reply: bool,
    ) -> Result<Option<Packet>, Refusal> {
        let stopped = || Refusal::unavailable(Error::stopped().to_string());
        let receiver = self.linker.receiver().ok_or_else(stopped)?;
        let peer = self.proven(from)?;
        peer.state.lock().posted_by = Some(rank);
        let reply = has_reply.then(OpenReply::new);
        let back = reply.clone().map_or(WayBack::Any, WayBack::Reply);
        receiver.receive(&peer, back, packet).await?;
        let answers = reply.map(|reply| reply.close()).unwrap_or_default();
        if answers.is_empty() {
            return Ok(None);
        }
        peer.counters.packet_sent(answers.len());
        peer.state.lock().sent += answers.len() as u64;
        Ok(Some(Packet::from_messages(
            answers.iter().map(String::as_str),
        )))
    }

    /// Takes on a link that the peer opened.
    pub(crate) fn accept_link(
        &self,
        rank: usize,
        from: Proof,
        link: Box<dyn Link>,
    ) -> Result<(), Refusal> {
        let peer = self.proven(&from)?;
        if peer.state.lock().queue.links.iter().len() >= MOST_LINKS {
            return Err(Refusal::overloaded(format!(
                "a host may have {MOST_LINKS} links at most"
            )));
        }
        driver::attach(&self.linker, &peer, rank, Some(from), link);
        Ok(())
    }

    fn proven(&self, from: &Proof) -> Result<Arc<Peer>, Refusal> {
        self.linker.admission.refuse_if_ruled_out(&from.host)?;
        // Our own messages never use the network, so nothing that does may pass for local.
        if from.host == self.local.name {
            return Err(Refusal::forbidden(
                "a host takes no packets in its own name",
            ));
        }
        self.enter(&from.host).map_err(|error| match error.kind() {
            ErrorKind::Overloaded => Refusal::overloaded(error.to_string()),
            _ => Refusal::unavailable(error.to_string()),
        })
    }

    /// Takes on a link that was dialled as a trial. The peer may use it at once, so dropping it
    /// unread would lose messages.
    pub(crate) fn keep_if_two_way(&self, name: &HostName, rank: usize, link: Box<dyn Link>) {
        if link.is_two_way()
            && let Ok(peer) = self.enter(name)
            && !peer.is_local
        {
            driver::attach(&self.linker, &peer, rank, None, link);
        }
    }

    /// Has the links of each host whose keys were fetched check theirs, for as long as it runs.
    pub(crate) async fn follow_fetches(
        self: Arc<Self>,
        mut fetched: mpsc::UnboundedReceiver<HostName>,
    ) {
        while let Some(name) = fetched.recv().await {
            if let Some(peer) = self.get(&name) {
                peer.review_links();
            }
        }
    }
}

/// Retires a peer that only the table and its connecting task hold. Links, calls, running requests and the
/// outbox's sender each hold it too, and the table's lock keeps anyone from taking it meanwhile.
fn retire(peer: &Arc<Peer>) -> bool {
    let mut state = peer.state.lock();
    state.retired =
        Arc::strong_count(peer) <= 2 && state.queue.is_empty() && !state.dialling.is_kept;
    if state.retired {
        peer.wake_connecting.notify_one();
    }
    state.retired
}
