//! The sessions that a store keeps, and who may use one. Every wait has an end, and a session counts
//! against the limit for as long as the server may be working for it.
//!
//! A ready-made pool is not used, because this one must give up on a connection that has gone silent,
//! and must stop dialling a server that allows no more connections while its own lie idle.

use std::mem;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{Mutex as FairMutex, Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout};
use tokio_postgres::error::SqlState;

use super::errors::{FEWER_CONNECTIONS, Place};
use super::session::{Dialer, IDLE_LIMIT, Session};
use crate::Error;

/// How long work waits for a server that cannot be reached.
const DIAL_LIMIT: Duration = Duration::from_secs(3);
/// How long it waits while all the sessions are in use.
const WAIT_LIMIT: Duration = Duration::from_secs(15);
/// How long an idle session has to show that it still works.
const TEST_LIMIT: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_millis(250);
/// How often a server that was read-only, or had no connection to spare, is dialled again.
const REDIAL_EVERY: Duration = Duration::from_secs(1);
/// For this long after the server had none to spare, work queues for the sessions that there are.
const SCARCE_FOR: Duration = Duration::from_secs(5);
const KEEP_IDLE: Duration = Duration::from_secs(600);
const LIFETIME: Duration = Duration::from_secs(1800);

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Work,
    /// Asking the server how it is. One place is kept for that, since the others may all be stuck.
    Check,
}

pub(super) struct Pool {
    pub(super) place: Place,
    dialer: Dialer,
    size: u32,
    for_work: Arc<Semaphore>,
    for_checks: Arc<Semaphore>,
    state: Mutex<State>,
    /// Keeps the order of those who wait for a session to be given back.
    queue: FairMutex<()>,
    given_back: Notify,
}

#[derive(Default)]
struct State {
    /// With when each was given back, the latest last.
    idle: Vec<(Session, Instant)>,
    /// Why the latest dial failed, if it did.
    failure: Option<Error>,
    /// When the server last had no connection to spare.
    refused: Option<Instant>,
    redialled: Option<Instant>,
    closed: bool,
}

fn within(moment: Option<Instant>, period: Duration) -> bool {
    moment.is_some_and(|moment| moment.elapsed() < period)
}

/// A session with its place in the pool. Dropping it closes the session and frees the place.
pub(super) struct Slot {
    pub(super) session: Session,
    _place: OwnedSemaphorePermit,
}

impl Pool {
    pub(super) fn new(dialer: Dialer, place: Place, size: u32, first: Session) -> Arc<Self> {
        let for_work = Arc::new(Semaphore::new(size.max(2) as usize - 1));
        let pool = Arc::new(Self {
            place,
            dialer,
            size,
            for_checks: match size {
                1 => Arc::clone(&for_work),
                _ => Arc::new(Semaphore::new(1)),
            },
            for_work,
            state: Mutex::new(State {
                idle: vec![(first, Instant::now())],
                ..State::default()
            }),
            queue: FairMutex::default(),
            given_back: Notify::new(),
        });
        tokio::spawn(close_unused(Arc::downgrade(&pool)));
        pool
    }

    /// A session that has just answered.
    pub(super) async fn take(&self, purpose: Purpose) -> Result<Slot, Error> {
        let began = Instant::now();
        let places = match purpose {
            Purpose::Work => &self.for_work,
            Purpose::Check => &self.for_checks,
        };
        let place = self.wait(began, Arc::clone(places).acquire_owned()).await?;
        let _place = place.map_err(|_| Error::Closed)?;
        loop {
            let session = match self.next_idle(began).await? {
                Some(session) => self.test(session).await,
                None => self.dial(began).await?,
            };
            if let Some(session) = session {
                return Ok(Slot { session, _place });
            }
        }
    }

    /// The session must be outside any transaction.
    pub(super) fn give_back(&self, slot: Slot) {
        let mut state = self.state.lock();
        state.idle.push((slot.session, Instant::now()));
        state.failure = None;
        self.given_back.notify_one();
    }

    pub(super) async fn close(&self) {
        self.state.lock().closed = true;
        // A transaction that somebody forgot must not hold up a shutdown.
        let all = self.for_work.acquire_many(self.size.max(2) - 1);
        _ = timeout(IDLE_LIMIT, all).await;
        let idle = mem::take(&mut self.state.lock().idle);
        join_all(idle.into_iter().map(|(session, _)| session.close())).await;
    }

    async fn wait<T>(&self, began: Instant, event: impl Future<Output = T>) -> Result<T, Error> {
        let mut event = pin!(event);
        loop {
            self.may_go_on(began)?;
            if let Ok(outcome) = timeout(RETRY_AFTER, &mut event).await {
                return Ok(outcome);
            }
        }
    }

    fn may_go_on(&self, began: Instant) -> Result<(), Error> {
        let (state, waited) = (self.state.lock(), began.elapsed());
        match &state.failure {
            _ if state.closed => Err(Error::Closed),
            Some(failure) if waited >= DIAL_LIMIT => Err(failure.clone()),
            _ if waited < WAIT_LIMIT => Ok(()),
            _ if within(state.refused, SCARCE_FOR) => Err(self.place.busy(format!(
                "it allows no more connections, and none came free in {WAIT_LIMIT:?}; \
                 {FEWER_CONNECTIONS}"
            ))),
            _ => Err(self.place.busy(format!(
                "none of the {} connections of `store.max-connections` came free in {WAIT_LIMIT:?}",
                self.size
            ))),
        }
    }

    /// `None` says to dial.
    async fn next_idle(&self, began: Instant) -> Result<Option<Session>, Error> {
        let mut first_in_line = None;
        loop {
            {
                let mut state = self.state.lock();
                let scarce = within(state.refused, SCARCE_FOR);
                if !scarce || first_in_line.is_some() {
                    if let Some((session, _)) = state.idle.pop() {
                        return Ok(Some(session));
                    }
                    if !scarce || !within(state.redialled.max(state.refused), REDIAL_EVERY) {
                        state.redialled = Some(Instant::now());
                        return Ok(None);
                    }
                }
            }
            if first_in_line.is_none() {
                first_in_line = Some(self.wait(began, self.queue.lock()).await?);
            } else {
                self.may_go_on(began)?;
                _ = timeout(RETRY_AFTER, self.given_back.notified()).await;
            }
        }
    }

    async fn test(&self, mut session: Session) -> Option<Session> {
        let Ok(answer) = timeout(TEST_LIMIT, session.refresh()).await else {
            // What silenced this one has most likely silenced the rest.
            self.state.lock().idle.clear();
            return None;
        };
        answer.ok()?;
        // After a failover, the same name leads a new connection to the server that can write.
        let lifetime = if session.read_only {
            REDIAL_EVERY
        } else {
            LIFETIME
        };
        if session.opened.elapsed() < lifetime {
            return Some(session);
        }
        session.close().await;
        None
    }

    /// `None` says to try again.
    async fn dial(&self, began: Instant) -> Result<Option<Session>, Error> {
        match self.dialer.dial(DIAL_LIMIT).await {
            Ok(session) => {
                self.state.lock().failure = None;
                return Ok(Some(session));
            }
            Err(fault) if fault.is(SqlState::TOO_MANY_CONNECTIONS) => {
                let mut state = self.state.lock();
                state.failure = None;
                if !within(state.refused.replace(Instant::now()), KEEP_IDLE) {
                    tracing::warn!(
                        "{} allows no more connections, so work waits for one; {FEWER_CONNECTIONS}",
                        self.place.name
                    );
                }
            }
            Err(fault) => {
                let error = self.place.classify(fault);
                if !error.is_transient() {
                    return Err(error);
                }
                self.state.lock().failure = Some(error);
                self.may_go_on(began)?;
                sleep(RETRY_AFTER).await;
            }
        }
        self.may_go_on(began).map(|()| None)
    }
}

/// Where connections are scarce, all but one are soon left to other replicas.
async fn close_unused(pool: Weak<Pool>) {
    while let Some(pool) = pool.upgrade() {
        let unused: Vec<_> = {
            let mut state = pool.state.lock();
            let keep = match within(state.refused, KEEP_IDLE) {
                _ if state.closed => Duration::ZERO,
                true => REDIAL_EVERY,
                false => KEEP_IDLE,
            };
            let old = state
                .idle
                .partition_point(|(_, since)| since.elapsed() >= keep);
            let spare = state.idle.len().saturating_sub(usize::from(!state.closed));
            state.idle.drain(..old.min(spare)).collect()
        };
        drop(pool);
        join_all(unused.into_iter().map(|(session, _)| session.close())).await;
        sleep(REDIAL_EVERY).await;
    }
}
