//! The task that sees to it that a peer has the best link it can while one is needed.

use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{ConnectionInfo, HostInfo, HostName};
use tokio::time::{Instant, timeout, timeout_at};

use super::{Kind, Peer, driver};
use crate::backoff::Backoff;
use crate::connection::{Gateway, Link};
use crate::net::staggered;
use crate::{Error, ErrorKind, Host};

/// Between dials while someone is waiting. It is short, so a call finds a restarted peer.
const URGENT: Backoff = Backoff {
    first: Duration::from_millis(20),
    longest: Duration::from_millis(500),
};
/// Between dials that nobody new is waiting for.
const PATIENT: Backoff = Backoff {
    first: Duration::from_millis(200),
    longest: Duration::from_secs(30),
};
/// How long one protocol has to connect before the next is tried beside it.
const HEAD_START: Duration = Duration::from_secs(3);
/// How long an unused peer stays in the table, for the operator to see.
const LINGER: Duration = Duration::from_secs(600);

enum Plan {
    Dial,
    /// Try the protocols that rank above this one.
    Improve(usize),
    Wait(Instant),
    Leave,
}

struct Keeper {
    host: Host,
    peer: Arc<Peer>,
    started: Instant,
    next_improvement: Instant,
    failed_improvements: u32,
}

pub(super) async fn keep(host: Host, peer: Arc<Peer>) {
    let now = Instant::now();
    let mut keeper = Keeper {
        host,
        peer,
        started: now,
        next_improvement: now,
        failed_improvements: 0,
    };
    loop {
        match keeper.plan() {
            Plan::Dial => keeper.dial().await,
            Plan::Improve(rank) => keeper.improve(rank).await,
            Plan::Wait(until) => {
                if timeout_at(until, keeper.peer.wake_keeper.notified())
                    .await
                    .is_err()
                {
                    keeper.tidy();
                }
            }
            Plan::Leave => return,
        }
    }
}

impl Keeper {
    fn plan(&self) -> Plan {
        let (now, state) = (Instant::now(), self.peer.state.lock());
        let at = |time: Instant, plan: Plan| if time <= now { plan } else { Plan::Wait(time) };
        if state.retired || self.host.0.lifecycle.is_closing_links() {
            return Plan::Leave;
        }
        if let Some(primary) = state.links.primary() {
            return match primary.dialled && primary.rank > 0 {
                true => at(self.next_improvement, Plan::Improve(primary.rank)),
                false => Plan::Wait(now + LINGER),
            };
        }
        let in_use = state
            .last_used
            .is_some_and(|used| now - used < self.host.limits().link_idle);
        if state.queue.is_empty() && !(state.link_wanted && in_use) {
            return Plan::Wait(now + LINGER);
        }
        let backoff = if state.urgent && !state.queue.is_empty() {
            URGENT
        } else {
            PATIENT
        };
        at(
            state
                .failed_at
                .map_or(now, |failed| failed + backoff.after(state.failures)),
            Plan::Dial,
        )
    }

    fn tidy(&self) {
        self.peer.purge(&self.host);
        let last_used = self.peer.state.lock().last_used.unwrap_or(self.started);
        if last_used.elapsed() >= LINGER {
            self.host.0.peers.remove_if_unused(&self.peer.name);
        }
    }

    async fn dial(&mut self) {
        self.peer.purge(&self.host);
        let suspect = self.peer.state.lock().suspect;
        let outcome = connect(&self.host, &self.peer.name, usize::MAX, suspect).await;
        self.peer.state.lock().urgent = false;
        let error = match outcome {
            Ok((rank, link)) => {
                self.failed_improvements = 0;
                self.postpone_improvement();
                return driver::attach(&self.host, &self.peer, rank, None, link);
            }
            Err(error) => error,
        };
        {
            let mut state = self.peer.state.lock();
            if !state.links.is_empty() {
                return;
            }
            if state.last_error.as_ref().map(Error::kind) != Some(error.kind()) {
                tracing::warn!(peer = %self.peer.name, %error, "cannot reach a peer");
            }
            state.failures += 1;
            state.failed_at = Some(Instant::now());
            state.last_error = Some(error.clone());
        }
        // Answers have nobody to tell, so they wait for a later dial.
        let requests = self
            .peer
            .remove_queued(|message| !matches!(message.kind, Kind::Answer { .. }));
        self.peer.fail(&self.host, requests, &error);
    }

    async fn improve(&mut self, current: usize) {
        let (host, peer) = (self.host.clone(), Arc::clone(&self.peer));
        let lost_link = async {
            while peer.has_links() {
                peer.wake_keeper.notified().await;
            }
        };
        tokio::select! {
            () = lost_link => {}
            outcome = connect(&host, &peer.name, current, None) => match outcome {
                Ok((rank, link)) => driver::attach(&host, &peer, rank, None, link),
                Err(_) => self.failed_improvements += 1,
            },
        }
        self.postpone_improvement();
    }

    fn postpone_improvement(&mut self) {
        let first = self.host.limits().fallback_retry;
        let wait = Backoff {
            first,
            longest: first * 32,
        }
        .after(self.failed_improvements + 1);
        self.next_improvement = Instant::now() + wait;
    }
}

/// The connection protocols that we share with `peer`, in our order, each with their best offer.
pub(crate) fn common_protocols(
    host: &Host,
    peer: &HostName,
    theirs: &HostInfo,
) -> Result<Vec<(Gateway, ConnectionInfo)>, Error> {
    let offer = |gateway: Gateway| gateway.best_offer(theirs).map(|offer| (gateway, offer));
    let common: Vec<_> = host.gateways().filter_map(offer).collect();
    if !common.is_empty() {
        return Ok(common);
    }
    let list = |info: &HostInfo| {
        let entries = info
            .connections()
            .iter()
            .map(|entry| format!("{} {}", entry.name(), entry.version()));
        format!("[{}]", entries.collect::<Vec<_>>().join(", "))
    };
    let message = format!(
        "no common connection protocol: {peer} offers {}, and we offer {}",
        list(theirs),
        list(&host.info())
    );
    Err(Error::new(ErrorKind::NoCommonProtocol, message)
        .with_advice("add one of the other's protocols to `connections` under [federation]"))
}

/// Links to `peer` by the best protocol that ranks above `below`, leaving `suspect` for last.
async fn connect(
    host: &Host,
    peer: &HostName,
    below: usize,
    suspect: Option<usize>,
) -> Result<(usize, Box<dyn Link>), Error> {
    let core = &host.0;
    core.admission.check(peer)?;
    let from_cache = core
        .discovery
        .cached(peer)
        .is_some_and(|known| known.is_fresh());
    let info = core.discovery.look_up(host, peer).await?;
    match race(host, peer, &info, below, suspect).await {
        // The peer may have restarted with other protocols or paths.
        Err(error) if from_cache && !error.is_unwelcome() => {
            match core.discovery.refresh(host, peer).await {
                Ok(newer) if newer != info => race(host, peer, &newer, below, suspect).await,
                _ => Err(error),
            }
        }
        outcome => outcome,
    }
}

async fn race(
    host: &Host,
    peer: &HostName,
    theirs: &HostInfo,
    below: usize,
    suspect: Option<usize>,
) -> Result<(usize, Box<dyn Link>), Error> {
    let mut common = common_protocols(host, peer, theirs)?;
    common.retain(|(gateway, _)| gateway.rank < below);
    common.sort_by_key(|(gateway, _)| Some(gateway.rank) == suspect);
    let attempt = |(gateway, offer): (Gateway, ConnectionInfo)| async move {
        let rank = gateway.rank;
        gateway
            .connect(peer, offer)
            .await
            .map(|link| (rank, link))
            .map_err(|error| (rank, error))
    };
    let attempts = common.into_iter().map(attempt).collect();
    let errors = match staggered(attempts, HEAD_START, |(_, error)| error.is_unwelcome()).await {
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
        .map(|(rank, error)| format!("{}: {error}", host.0.connections[*rank].name()));
    Err(main.clone().reworded(each.collect::<Vec<_>>().join("; ")))
}

impl Gateway {
    /// Connects by this protocol alone. No message has been sent yet, whatever the error.
    pub(crate) async fn connect(
        self,
        peer: &HostName,
        offer: ConnectionInfo,
    ) -> Result<Box<dyn Link>, Error> {
        // Room for a handshake, and for the peer to fetch our keys.
        let limit = self.host.limits().handshake_timeout * 2;
        let protocol = Arc::clone(&self.host.0.connections[self.rank]);
        match timeout(limit, protocol.connect(self, peer.clone(), offer)).await {
            Ok(outcome) => outcome.map_err(Error::undelivered),
            Err(_) => Err(Error::new(
                ErrorKind::TimedOut,
                format!(
                    "{peer} did not finish connecting within {limit:?}, twice the limit handshake-timeout"
                ),
            )),
        }
    }
}
