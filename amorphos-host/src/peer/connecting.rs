//! The task that dials one peer when [`Dialling`](super::dialling::Dialling) says so. Requests that
//! wait for a dial which fails are failed at once.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::SemaphorePermit;
use tokio::time::{Instant, sleep, timeout_at};

use super::dialling::Plan;
use super::{Kind, Linker, Peer, driver};
use crate::base::{Error, ErrorKind, Phase};

/// How long an unused peer stays in the table, for the operator to see.
const LINGER: Duration = Duration::from_secs(600);

/// How long a dial that hangs keeps requests from a link that the peer opened.
const ACCEPTED_WAITS: Duration = Duration::from_secs(2);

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
            Plan::Dial { worst, suspect } => {
                let _permit = permit(&linker, &peer).await;
                Box::pin(dial(&linker, &peer, worst, suspect)).await;
            }
            Plan::Replace(worst) => Box::pin(replace(&linker, &peer, worst)).await,
            Plan::Avoid(rank) => Box::pin(avoid(&linker, &peer, rank)).await,
            Plan::Wait(until) => {
                let woken = timeout_at(
                    until.unwrap_or(now + LINGER),
                    peer.wake_connecting.notified(),
                );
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

/// Waits for a permit to dial, for as long as only the outbox wants a link to a peer that is not known
/// to be up.
async fn permit<'a>(linker: &'a Linker, peer: &Peer) -> Option<SemaphorePermit<'a>> {
    let permits = || {
        let state = peer.state.lock();
        let is_up = state
            .last_heard
            .is_some_and(|heard| heard.elapsed() < LINGER);
        let permits = if state.dialling.is_failing() {
            &linker.permits.failing
        } else {
            &linker.permits.untried
        };
        (!is_up && state.queue.has_only_stored()).then_some(permits)
    };
    let no_longer = async {
        while permits().is_some() {
            peer.wake_connecting.notified().await;
        }
    };
    tokio::select! {
        permit = permits()?.acquire() => permit.ok(),
        () = no_longer => None,
    }
}

async fn dial(linker: &Arc<Linker>, peer: &Arc<Peer>, worst: usize, suspect: Option<usize>) {
    peer.purge();
    let make_do = || {
        let state = &mut *peer.state.lock();
        state
            .dialling
            .makes_do(&mut state.queue, &linker.limits, Instant::now())
    };
    let make_do_meanwhile = async {
        loop {
            sleep(ACCEPTED_WAITS).await;
            make_do();
        }
    };
    let outcome = tokio::select! {
        outcome = linker.connect(&peer.name, |rank| rank <= worst, suspect) => outcome,
        never = make_do_meanwhile => never,
    };
    if outcome.is_err() && make_do() {
        return;
    }
    let (now, mut state) = (Instant::now(), peer.state.lock());
    match outcome {
        Ok((rank, link)) => {
            state.dialling.dial_succeeded(&linker.limits, now);
            drop(state);
            driver::attach(linker, peer, rank, None, link);
        }
        Err(error) => {
            if state.last_error.as_ref().map(Error::kind) != Some(error.kind()) {
                tracing::warn!(peer = %peer.name, %error, "cannot reach a peer");
            }
            state.dialling.dial_failed(now);
            state.sent_by = None;
            if let Some(wait) = error.retry_after() {
                state.dialling.put_off(wait, now);
            }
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

async fn replace(linker: &Arc<Linker>, peer: &Arc<Peer>, worst: usize) {
    let lost_link = async {
        while peer.state.lock().queue.links.primary().is_some() {
            peer.wake_connecting.notified().await;
        }
    };
    let failed = tokio::select! {
        () = lost_link => false,
        outcome = linker.connect(&peer.name, |rank| rank <= worst, None) => {
            outcome.map(|(rank, link)| driver::attach(linker, peer, rank, None, link)).is_err()
        }
    };
    peer.state
        .lock()
        .dialling
        .replacement_ended(failed, &linker.limits, Instant::now());
}

async fn avoid(linker: &Arc<Linker>, peer: &Arc<Peer>, avoided: usize) {
    if let Ok((rank, link)) = linker
        .connect(&peer.name, |rank| rank != avoided, None)
        .await
    {
        return driver::attach(linker, peer, rank, None, link);
    }
    let patience = linker.limits.fallback_retry;
    let given_up = peer
        .state
        .lock()
        .queue
        .give_up_oversized(patience, Instant::now());
    if let Some((messages, bytes)) = given_up {
        let (name, protocol) = (&peer.name, &linker.protocols.names[avoided]);
        let message = format!(
            "the link to {name} by {protocol} broke over a size after a packet of {bytes} bytes, and no other protocol connects"
        );
        let error = Error::new(ErrorKind::TooLarge, message)
            .with_advice("raise the frame limit of the gateway between the hosts");
        peer.too_large_by_guess(messages, &error);
    }
}
