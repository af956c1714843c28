//! The task that dials one peer when [`Dialling`](super::dialling::Dialling) says so. Requests that
//! wait for a dial which fails are failed at once.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::dialling::Plan;
use super::{Kind, Linker, Peer, driver};
use crate::base::{Error, Phase};

/// How long an unused peer stays in the table, for the operator to see.
const LINGER: Duration = Duration::from_secs(600);

/// Runs until the peer is retired. It calls `unused` when the peer has been so for a while.
pub(super) async fn run(linker: Arc<Linker>, peer: Arc<Peer>, unused: impl Fn()) {
    let started = Instant::now();
    loop {
        let now = Instant::now();
        let plan = {
            let state = peer.state.lock();
            if state.retired || linker.tasks.has_reached(Phase::ClosingLinks) {
                return;
            }
            state.dialling.plan(&state.queue, &linker.limits, now)
        };
        // Boxed, so that a peer between dials takes little memory.
        match plan {
            Plan::Dial { suspect } => Box::pin(dial(&linker, &peer, suspect)).await,
            Plan::Improve(rank) => Box::pin(improve(&linker, &peer, rank)).await,
            Plan::Wait(until) => {
                let woken = timeout_at(until.unwrap_or(now + LINGER), peer.wake_dialler.notified());
                if woken.await.is_err() {
                    peer.purge();
                    let last_used = peer.state.lock().queue.last_used;
                    if last_used.unwrap_or(started).elapsed() >= LINGER {
                        unused();
                    }
                }
            }
        }
    }
}

async fn dial(linker: &Arc<Linker>, peer: &Arc<Peer>, suspect: Option<usize>) {
    peer.purge();
    let outcome = linker.connect(&peer.name, |_| true, suspect).await;
    let (now, mut state) = (Instant::now(), peer.state.lock());
    match outcome {
        Ok((rank, link)) => {
            state.dialling.dial_succeeded(&linker.limits, now);
            drop(state);
            driver::attach(linker, peer, rank, None, link);
        }
        Err(_) if !state.queue.links.is_empty() => state.dialling.urgent = false,
        Err(error) => {
            if state.last_error.as_ref().map(Error::kind) != Some(error.kind()) {
                tracing::warn!(peer = %peer.name, %error, "cannot reach a peer");
            }
            state.dialling.dial_failed(now);
            state.last_error = Some(error.clone());
            // Answers have nobody to tell, so they wait for a later dial.
            let requests = state
                .queue
                .remove(|message| !matches!(message.kind, Kind::Answer { .. }));
            drop(state);
            peer.fail(requests, &error);
        }
    }
}

async fn improve(linker: &Arc<Linker>, peer: &Arc<Peer>, current: usize) {
    let lost_link = async {
        while peer.has_links() {
            peer.wake_dialler.notified().await;
        }
    };
    let failed = tokio::select! {
        () = lost_link => false,
        outcome = linker.connect(&peer.name, |rank| rank < current, None) => {
            outcome.map(|(rank, link)| driver::attach(linker, peer, rank, None, link)).is_err()
        }
    };
    peer.state
        .lock()
        .dialling
        .improvement_ended(failed, &linker.limits, Instant::now());
}
