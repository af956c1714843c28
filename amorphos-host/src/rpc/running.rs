//! Runs an action's middleware and handler. Whatever they do, the request gets an answer.

use std::any::Any;
use std::fmt::Display;
use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::task::Poll;
use std::time::Duration;

use amorphos_core::{Failure, Identifier, Payload, Request};
use futures_util::FutureExt;
use http::Extensions;
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, sleep_until};

use super::service::Entry;
use super::{CURRENT, Handler, Invocation, Layer};
use crate::base::Timings;
use crate::base::stats::ActionStats;

/// An action is quick once this many requests in a row have each held their thread for less than
/// this long at a time. The time for which they wait does not count.
const QUICK_RUNS: u32 = 16;
const QUICK: Duration = Duration::from_micros(100);

/// Runs a handler that `started` just now, for the action or feed `name`. A panic, or running past
/// the limit `handler-timeout`, becomes a failure.
pub(crate) async fn supervise<T>(
    invocation: &Arc<Invocation>,
    name: impl Display,
    started: Instant,
    handler: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let limit = invocation.host.limits().handler_timeout;
    let mut run =
        pin!(AssertUnwindSafe(CURRENT.scope(Arc::clone(invocation), handler)).catch_unwind());
    let mut timer = pin!(async { sleep_until(started + limit).await });
    let outcome = poll_fn(|cx| match run.as_mut().poll(cx) {
        Poll::Ready(outcome) => Poll::Ready(Some(outcome)),
        Poll::Pending if invocation.is_in_crew.load(Relaxed) => Poll::Pending,
        // The handler may have used up the task's budget, which must not keep the timer from firing.
        Poll::Pending => pin!(unconstrained(timer.as_mut())).poll(cx).map(|()| None),
    });
    match outcome.await {
        Some(Ok(outcome)) => outcome,
        Some(Err(panic)) => Err(panicked(name, &*panic)),
        None => {
            tracing::error!("the handler of {name} was cancelled after {limit:?}");
            Err(Failure::unavailable(format!(
                "the handler ran past the limit handler-timeout of {limit:?}"
            )))
        }
    }
}

/// Logs a `panic` in the handler of `name`, and gives the failure for its caller.
pub(crate) fn panicked(name: impl Display, panic: &(dyn Any + Send)) -> Failure {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or(panic.downcast_ref::<&str>().copied());
    tracing::error!(panic = ?text.unwrap_or_default(), "the handler of {name} panicked");
    Failure::internal()
}

/// An action as the router holds it.
pub(crate) struct Registered {
    pub(crate) protocol: Identifier,
    pub(crate) service: Identifier,
    pub(crate) action: Identifier,
    pub(crate) is_durable: bool,
    pub(crate) is_envelope: bool,
    /// What features know of it.
    pub(crate) details: Extensions,
    /// Its guards and middleware, outermost first.
    pub(crate) layers: Vec<Layer>,
    /// The handler within all its layers.
    stack: Handler,
    record: Arc<Record>,
}

/// How an action's requests have gone.
#[derive(Default)]
struct Record {
    timings: Timings,
    failures: AtomicU64,
    /// How many of the latest in a row were quick, up to `QUICK_RUNS`.
    quick_runs: AtomicU32,
}

impl Display for Registered {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}/{}", self.protocol, self.service, self.action)
    }
}

impl Registered {
    pub(super) fn new(
        [protocol, service, action]: [Identifier; 3],
        layers: Vec<Layer>,
        entry: Entry,
        is_envelope: bool,
    ) -> Self {
        let inside_out = layers.iter().chain(&entry.durable).rev().cloned();
        Self {
            protocol,
            service,
            action,
            is_durable: entry.durable.is_some(),
            is_envelope,
            details: entry.name.details,
            stack: inside_out.fold(entry.handler, |rest, layer| layer.wrap(rest)),
            layers,
            record: Arc::default(),
        }
    }

    /// Goes on counting where the action that it replaces has got to.
    pub(crate) fn succeed(&mut self, old: &Self) {
        self.record = old.record.clone();
    }

    /// Whether it has lately been so quick that running it on the spot holds nobody up.
    pub(crate) fn is_quick(&self) -> bool {
        self.record.quick_runs.load(Relaxed) >= QUICK_RUNS
    }

    /// Notes a request that took `time`, and held its thread for at most `longest_poll` on end.
    fn record(&self, time: Duration, longest_poll: Duration) {
        self.record.timings.record(time);
        if longest_poll > QUICK {
            self.record.quick_runs.store(0, Relaxed);
        } else if !self.is_quick() {
            self.record.quick_runs.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn stats(&self) -> ActionStats {
        ActionStats {
            protocol: self.protocol.to_string(),
            service: self.service.to_string(),
            action: self.action.to_string(),
            durable: self.is_durable,
            requests: self.record.timings.snapshot(),
            failures: self.record.failures.load(Relaxed),
        }
    }

    pub(crate) fn check_guards(&self, request: &Request) -> Result<(), Failure> {
        let mut guards = self.layers.iter().filter_map(Layer::as_guard);
        guards.try_for_each(|guard| guard(request))
    }

    pub(crate) async fn handle(&self, invocation: &Arc<Invocation>) -> Payload {
        let started = Instant::now();
        let run = async { (self.stack)(Arc::clone(invocation)).await };
        let mut run = pin!(async {
            match self.is_envelope {
                true => run.await,
                false => supervise(invocation, self, started, run).await,
            }
        });
        let (mut first, mut ended, mut longest_poll) = (Some(started), started, Duration::ZERO);
        let outcome = poll_fn(|cx| {
            let began = first.take().unwrap_or_else(Instant::now);
            let polled = run.as_mut().poll(cx);
            ended = Instant::now();
            longest_poll = longest_poll.max(ended - began);
            polled
        });
        let outcome = outcome.await;
        self.record(ended - started, longest_poll);
        invocation.has_ended.store(true, Relaxed);
        invocation.abandon();
        outcome.unwrap_or_else(|failure| {
            self.record.failures.fetch_add(1, Relaxed);
            failure.to_payload()
        })
    }
}
