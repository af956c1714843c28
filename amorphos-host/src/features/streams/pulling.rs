//! The task that reads one stream. It keeps enough pulls under way to fill the link, and hands their
//! parts over in order. A pull that fails is made again, so a link that breaks loses nothing.

use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amorphos_core::{Failure, HostName, Payload};
use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::wire::{
    CLOSE, Close, LONGEST_HOLD, MOST_PULLS, PART_BYTES, PULL, Part, Pull, SILENCE, address,
};
use crate::base::{Backoff, Error, ErrorKind, ids};
use crate::rpc::{Host, read_answer};

const PULL_TIMEOUT: Duration = LONGEST_HOLD.saturating_mul(3);
const RETRY: Backoff = Backoff {
    first: Duration::from_millis(50),
    longest: Duration::from_secs(2),
};
/// The window is the number of pulls under way. Each full part that comes within `QUICK` widens it
/// by `GROWTH`, and any other narrows it by one. So a quiet stream and a slow link have just one.
const QUICK: Duration = Duration::from_secs(2);
const GROWTH: usize = 3;

/// Some items, or `None` at the end.
pub(super) type Batch<A> = Option<Result<Vec<A>, Error>>;

/// A stream at its owner. Dropping this closes it.
pub(super) struct Remote {
    host: Host,
    owner: HostName,
    pub(super) id: String,
    pub(super) replica: Option<String>,
    /// Why the latest pull failed, if it did.
    trouble: Mutex<Option<Error>>,
}

impl Remote {
    pub(super) fn new(host: &Host, owner: &HostName) -> Self {
        host.streams().read.fetch_add(1, Relaxed);
        Self {
            host: host.clone(),
            owner: owner.clone(),
            id: ids::hex(&ids::random::<16>()),
            replica: None,
            trouble: Mutex::default(),
        }
    }

    /// The error for a failure that the owner has put in an answer.
    pub(super) fn error(&self, failure: &Payload) -> Error {
        let unreadable = || invalid_answer(&Failure::invalid_payload("`failure` has no code"));
        let read = read_answer::<()>(failure, self.owner == *self.host.name());
        read.err().unwrap_or_else(unreadable)
    }

    /// Reads the stream until it is over, or nobody takes the batches.
    pub(super) async fn run<A: DeserializeOwned>(self, batches: mpsc::Sender<Batch<A>>) {
        let outcome = tokio::select! {
            outcome = self.read(&batches) => outcome,
            () = batches.closed() => return,
            () = self.host.stopping() => Err(Error::stopped()),
        };
        drop(self);
        let last = outcome.err().map(|error| Err(error.possibly_delivered()));
        _ = batches.send(last).await;
    }

    async fn read<A: DeserializeOwned>(
        &self,
        batches: &mpsc::Sender<Batch<A>>,
    ) -> Result<(), Error> {
        let (mut pulls, mut had, mut window) = (FuturesOrdered::new(), 0, 1);
        let mut told = Instant::now();
        loop {
            let pull = |part| Pull {
                id: self.id.clone(),
                replica: self.replica.clone(),
                part,
                had,
                // Enough for the widest window that these pulls can lead to.
                room: window * (1 + GROWTH) * PART_BYTES,
            };
            while pulls.len() < window {
                pulls.push_back(self.pull(pull(Some(had + pulls.len() as u64))));
            }
            let next = timeout(SILENCE, pulls.select_next_some()).await;
            let (answer, took) = next.map_err(|_| self.silence())??;
            let (part, misfit) = decode(&answer)?;
            let mut taken = pin!(self.hand_over(part.items, batches));
            // While the application is slow, few pulls go out, and the owner must still hear from us.
            while timeout_at(told + 2 * LONGEST_HOLD, &mut taken)
                .await
                .is_err()
            {
                _ = self.host.notify(address(&self.owner, PULL), &pull(None));
                told = Instant::now();
            }
            match misfit.or(part.failure.map(|failure| self.error(&failure))) {
                Some(error) => return Err(error),
                None if part.end => return Ok(()),
                None => had += 1,
            }
            window = match part.more && took < QUICK {
                true => (window + GROWTH).min(MOST_PULLS),
                false => (window - 1).max(1),
            };
        }
    }

    async fn hand_over<A>(&self, items: Vec<A>, batches: &mpsc::Sender<Batch<A>>) {
        if !items.is_empty() {
            let read = &self.host.streams().items_read;
            read.fetch_add(items.len() as u64, Relaxed);
            _ = batches.send(Some(Ok(items))).await;
        }
    }

    /// Asks until the part comes, or it is sure not to. Gives it with the time that this took.
    async fn pull(&self, pull: Pull) -> Result<(Payload, Duration), Error> {
        let peer = self.host.engine().peers.enter(&self.owner)?;
        let (started, mut failures) = (Instant::now(), 0);
        loop {
            let mut linked = peer.linked.subscribe();
            let call = self.host.call(address(&self.owner, PULL), &pull);
            let outcome = tokio::select! {
                biased;
                outcome = call.timeout(PULL_TIMEOUT).unmeasured() => outcome,
                // The pull or its answer may have been lost with the link before.
                Ok(()) = linked.changed() => continue,
            };
            *self.trouble.lock() = outcome.as_ref().err().cloned();
            match outcome {
                Err(error) if may_pass(&error) => failures += 1,
                outcome => return Ok((outcome?, started.elapsed())),
            }
            sleep(RETRY.after(failures)).await;
        }
    }

    fn silence(&self) -> Error {
        let cause = self.trouble.lock().take();
        let cause = cause.map(|error| format!(": {error}")).unwrap_or_default();
        let message = format!(
            "the stream from {} was lost for {SILENCE:?}{cause}",
            self.owner
        );
        Error::new(ErrorKind::TimedOut, message)
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.host.streams().read.fetch_sub(1, Relaxed);
        let id = std::mem::take(&mut self.id);
        // If this is lost, the owner finds out from our silence.
        _ = self.host.notify(address(&self.owner, CLOSE), &Close { id });
    }
}

fn may_pass(error: &Error) -> bool {
    match error.kind() {
        ErrorKind::Failed => error.failure().is_some_and(Failure::is_retryable),
        ErrorKind::Invalid | ErrorKind::TooLarge | ErrorKind::NotAllowed => false,
        _ => !error.is_unwelcome(),
    }
}

/// Reads a part up to the first item that is not an `A`, and gives the error for that one.
fn decode<A: DeserializeOwned>(answer: &Payload) -> Result<(Part<A>, Option<Error>), Error> {
    if let Ok(part) = answer.parse() {
        return Ok((part, None));
    }
    let raw: Part<Payload> = answer.parse().map_err(|failure| invalid_answer(&failure))?;
    let mut items = Vec::new();
    let read = (raw.items.iter()).try_for_each(|item| item.parse().map(|item| items.push(item)));
    let part = Part {
        items,
        more: raw.more,
        end: raw.end,
        failure: raw.failure,
    };
    Ok((part, read.err().as_ref().map(invalid_answer)))
}

fn invalid_answer(failure: &Failure) -> Error {
    let message = format!("the stream is not as expected: {}", failure.reason());
    Error::new(ErrorKind::InvalidAnswer, message)
}
