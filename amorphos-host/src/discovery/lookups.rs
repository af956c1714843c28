//! When a host's information is fetched. Strangers can cause only so many fetches.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::{HostInfo, HostName};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio::time::Instant;

use super::Directory;
use super::cache::{Cache, FRESH_FOR, Known};
use crate::base::{Error, ErrorKind, Tasks};

/// How long a failure stands before the host is asked again.
const FAILURE_STANDS: Duration = Duration::from_secs(2);
/// The longest that a host can ask not to be fetched from.
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// The least time between two fetches that another party causes for one host.
const PROMPTED_SPACING: Duration = Duration::from_secs(5);
const MOST_ATTEMPTS: NonZeroUsize = NonZeroUsize::new(4096).expect("not zero");
/// Fetches under way for hosts that we know nothing of, at others' prompting.
const MOST_STRANGERS: usize = 256;

pub(crate) struct Discovery {
    directory: Arc<dyn Directory>,
    cache: Mutex<Cache>,
    attempts: Mutex<LruCache<HostName, Attempt>>,
    strangers: Arc<Semaphore>,
    timeout: Duration,
    tasks: Tasks,
    /// Told of each host whose information has been fetched.
    fetched: mpsc::UnboundedSender<HostName>,
}

/// The latest fetch for one host.
#[derive(Clone)]
struct Attempt {
    started: Instant,
    /// When another party last caused a fetch, be it this one or an earlier.
    prompted: Option<Instant>,
    outcome: watch::Receiver<Option<(Instant, Result<(), Error>)>>,
}

impl Attempt {
    fn is_running(&self) -> bool {
        self.outcome.borrow().is_none()
    }

    fn recent_failure(&self) -> Option<Error> {
        let (ended, outcome) = self.outcome.borrow().clone()?;
        outcome.err().filter(|error| {
            let asked = error.retry_after().unwrap_or_default();
            ended.elapsed() < asked.clamp(FAILURE_STANDS, LONGEST_WAIT)
        })
    }

    /// Whether the host has asked to be left alone for now.
    fn was_put_off(&self) -> bool {
        self.recent_failure()
            .is_some_and(|error| error.retry_after().is_some())
    }

    /// The same, unless the host was merely down: then it may be back any moment.
    fn standing_failure(&self) -> Option<Error> {
        self.recent_failure()
            .filter(|error| error.kind() != ErrorKind::Unreachable)
    }

    async fn finish(mut self) -> Result<(), Error> {
        let ended = self
            .outcome
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|ended| ended.clone());
        ended.map_or_else(|| Err(Error::stopped()), |(_, outcome)| outcome)
    }
}

impl Discovery {
    pub(crate) fn new(
        directory: Arc<dyn Directory>,
        timeout: Duration,
        tasks: Tasks,
        fetched: mpsc::UnboundedSender<HostName>,
    ) -> Self {
        Self {
            directory,
            cache: Mutex::new(Cache::new()),
            attempts: Mutex::new(LruCache::sparse(MOST_ATTEMPTS)),
            strangers: Arc::new(Semaphore::new(MOST_STRANGERS)),
            timeout,
            tasks,
            fetched,
        }
    }

    /// What we have of `peer`, however old.
    pub(crate) fn cached(&self, peer: &HostName) -> Option<Arc<Known>> {
        self.cache.lock().get(peer)
    }

    /// Where `peer` takes connections, by what its own name has served.
    pub(crate) fn endpoint(&self, peer: &HostName) -> HostName {
        let published = self.cached(peer).and_then(|known| known.endpoint.clone());
        published.unwrap_or_else(|| peer.clone())
    }

    fn just_fetched(&self, peer: &HostName) -> Result<Arc<Known>, Error> {
        self.cached(peer)
            .ok_or_else(|| Error::new(ErrorKind::Overloaded, "the discovery cache is overrun"))
    }

    /// `peer`'s information, from the cache while that is fresh.
    pub(crate) async fn look_up(self: &Arc<Self>, peer: &HostName) -> Result<HostInfo, Error> {
        match self.cached(peer).filter(|known| known.is_fresh()) {
            Some(known) => known.info(),
            None => self.refresh(peer).await,
        }
    }

    /// `peer`'s information as it is now.
    pub(crate) async fn refresh(self: &Arc<Self>, peer: &HostName) -> Result<HostInfo, Error> {
        let attempt = {
            let mut attempts = self.attempts.lock();
            let last = attempts.get(peer).cloned();
            if let Some(error) = last.as_ref().and_then(Attempt::standing_failure) {
                return Err(error);
            }
            let running = last.filter(Attempt::is_running);
            running.unwrap_or_else(|| self.start(&mut attempts, peer, false, None))
        };
        attempt.finish().await?;
        self.just_fetched(peer)?.info()
    }

    /// `peer`'s information, for something that anyone can ask for, such as checking an assertion.
    /// If what we have is stale or `suffices` rejects it, this gives a copy fetched after the call
    /// began, waiting for the host's next turn where need be.
    pub(crate) async fn prompted(
        self: &Arc<Self>,
        peer: &HostName,
        suffices: impl Fn(&Known) -> bool,
    ) -> Result<Arc<Known>, Error> {
        enum Step {
            Conclusive(Attempt),
            Earlier(Attempt),
            Wait(Instant),
        }
        let (asked, mut waited) = (Instant::now(), false);
        loop {
            let known = self.cached(peer);
            if let Some(known) = known
                .clone()
                .filter(|known| known.is_fresh() && suffices(known))
            {
                return Ok(known);
            }
            let step = {
                let mut attempts = self.attempts.lock();
                let last = attempts.get(peer).cloned();
                let turn = last
                    .as_ref()
                    .and_then(|last| last.prompted)
                    .map(|at| at + PROMPTED_SPACING);
                match (last, turn.filter(|turn| *turn > Instant::now())) {
                    (Some(last), _) if waited && last.started > asked => Step::Conclusive(last),
                    (Some(last), _) if last.is_running() => Step::Earlier(last),
                    (Some(last), _) if last.was_put_off() => Step::Conclusive(last),
                    (Some(last), Some(_)) if known.is_none() && last.recent_failure().is_some() => {
                        Step::Conclusive(last)
                    }
                    (_, Some(turn)) => Step::Wait(turn),
                    (_, None) => {
                        let place = known
                            .is_none()
                            .then(|| self.place_for_stranger())
                            .transpose()?;
                        Step::Conclusive(self.start(&mut attempts, peer, true, place))
                    }
                }
            };
            match step {
                Step::Conclusive(attempt) => {
                    attempt.finish().await?;
                    return self.just_fetched(peer);
                }
                Step::Earlier(attempt) => attempt.finish().await?,
                Step::Wait(turn) => tokio::time::sleep_until(turn).await,
            }
            waited = true;
        }
    }

    /// Fetches in the background if what we have is stale, so that a withdrawn key is noticed.
    pub(crate) fn refresh_when_stale(self: &Arc<Self>, peer: &HostName) {
        if self.cached(peer).is_some_and(|known| known.is_fresh()) {
            return;
        }
        let mut attempts = self.attempts.lock();
        let lately = |last: &Attempt| {
            last.is_running() || last.was_put_off() || last.started.elapsed() < FRESH_FOR / 10
        };
        if !attempts.get(peer).is_some_and(lately) {
            self.start(&mut attempts, peer, false, None);
        }
    }

    /// What we have of `peer`, kept fresh in the background. If that has lapsed, as it does while
    /// the peer is quiet, this waits for the fetch. A fetch that fails withdraws no key.
    pub(crate) async fn lately_checked(self: &Arc<Self>, peer: &HostName) -> Option<Arc<Known>> {
        let known = self.cached(peer)?;
        if known.is_fresh() {
            return Some(known);
        }
        self.refresh_when_stale(peer);
        if known.fetched.elapsed() > FRESH_FOR + FRESH_FOR / 10 {
            let attempt = self.attempts.lock().peek(peer).cloned();
            _ = attempt?.finish().await;
        }
        self.cached(peer)
    }

    fn place_for_stranger(&self) -> Result<OwnedSemaphorePermit, Error> {
        Arc::clone(&self.strangers)
            .try_acquire_owned()
            .map_err(|_| {
                Error::new(
                    ErrorKind::Overloaded,
                    format!("{MOST_STRANGERS} unknown hosts are being looked up already"),
                )
            })
    }

    /// Fetches in a task of its own, so that it ends well whichever caller gives up.
    fn start(
        self: &Arc<Self>,
        attempts: &mut LruCache<HostName, Attempt>,
        peer: &HostName,
        prompted: bool,
        place: Option<OwnedSemaphorePermit>,
    ) -> Attempt {
        let (report, outcome) = watch::channel(None);
        let started = Instant::now();
        let prompted = prompted
            .then_some(started)
            .or_else(|| attempts.peek(peer)?.prompted);
        let attempt = Attempt {
            started,
            prompted,
            outcome,
        };
        attempts.put(peer.clone(), attempt.clone());
        let (discovery, peer) = (Arc::clone(self), peer.clone());
        self.tasks.spawn(async move {
            let outcome = discovery.fetch(&peer).await;
            drop(place);
            report.send_replace(Some((Instant::now(), outcome)));
        });
        attempt
    }

    async fn fetch(&self, peer: &HostName) -> Result<(), Error> {
        let fetch = self.directory.fetch(peer);
        let info = within(self.timeout, peer, fetch)
            .await
            .map_err(Error::undelivered)?;
        self.cache.lock().put(peer.clone(), Known::new(&info));
        _ = self.fetched.send(peer.clone());
        Ok(())
    }
}

/// Holds a fetch to the limit `host-info-timeout`.
pub(crate) async fn within<T>(
    limit: Duration,
    peer: &HostName,
    fetch: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    tokio::time::timeout(limit, fetch)
        .await
        .unwrap_or_else(|_| {
            let message = format!(
                "{peer} gave no host information within the limit host-info-timeout of {limit:?}"
            );
            Err(Error::new(ErrorKind::TimedOut, message))
        })
}
