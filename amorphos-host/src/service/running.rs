//! Runs an action's guards and handler. Whatever they do, the request gets an answer.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use amorphos_core::{Failure, Identifier, Payload};
use futures_util::FutureExt;
use tokio::time::{Instant, timeout, timeout_at};

use super::invocation::Handler;
use super::{Invocation, durable};
use crate::base::Timings;
use crate::base::stats::ActionStats;
use crate::delivery::Guard;
use crate::delivery::action::About;

const QUICK: Duration = Duration::from_micros(100);
const QUICK_RUNS: u32 = 16;

/// An action as the router holds it.
pub(crate) struct Registered {
    pub(super) protocol: Identifier,
    pub(super) service: Identifier,
    pub(super) action: Identifier,
    pub(crate) durable: bool,
    /// It is durable, and its requests may share a commit.
    pub(crate) batched: bool,
    pub(super) about: About,
    pub(super) guards: Vec<Guard>,
    pub(super) handler: Handler,
    pub(super) record: Record,
}

/// How an action's requests have gone.
#[derive(Default)]
pub(super) struct Record {
    timings: Timings,
    failures: AtomicU64,
    /// How many of the latest in a row were quick, up to `QUICK_RUNS`.
    quick_runs: AtomicU32,
}

impl Registered {
    /// Whether it has lately been so quick that running it on the spot holds nobody up.
    pub(crate) fn is_quick(&self) -> bool {
        self.record.quick_runs.load(Relaxed) >= QUICK_RUNS
    }

    pub(super) fn record(&self, time: Duration) {
        self.record.timings.record(time);
        if time > QUICK {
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
            durable: self.durable,
            requests: self.record.timings.snapshot(),
            failures: self.record.failures.load(Relaxed),
        }
    }

    pub(crate) async fn handle(&self, invocation: &Arc<Invocation>) -> Payload {
        let (started, limit) = (Instant::now(), invocation.host.limits().handler_timeout);
        let run = AssertUnwindSafe(self.run(invocation)).catch_unwind();
        let outcome = timeout_at(started + limit, run).await;
        self.record(started.elapsed());
        let Self {
            protocol,
            service,
            action: name,
            ..
        } = self;
        let failure = match outcome {
            Ok(Ok(Ok(payload))) => return payload,
            Ok(Ok(Err(failure))) => failure,
            Ok(Err(panic)) => {
                let text = panic
                    .downcast_ref::<String>()
                    .map(String::as_str)
                    .or(panic.downcast_ref::<&str>().copied());
                tracing::error!(panic = ?text.unwrap_or_default(), "the handler of {protocol}/{service}/{name} panicked");
                Failure::internal()
            }
            Err(_) => {
                tracing::error!(
                    "the handler of {protocol}/{service}/{name} was cancelled after {limit:?}"
                );
                Failure::unavailable(format!(
                    "the handler ran past the limit handler-timeout of {limit:?}"
                ))
            }
        };
        invocation.abandon();
        self.record.failures.fetch_add(1, Relaxed);
        failure.to_payload()
    }

    /// The answer, if the guards and the handler succeed. Nothing is committed, counted or logged.
    pub(super) async fn try_handler(&self, invocation: &Arc<Invocation>) -> Option<Payload> {
        let run = async {
            self.check_guards(invocation)?;
            invocation.call_handler(&self.handler).await
        };
        let limit = invocation.host.limits().handler_timeout;
        timeout(limit, AssertUnwindSafe(run).catch_unwind())
            .await
            .ok()?
            .ok()?
            .ok()
    }

    fn check_guards(&self, invocation: &Invocation) -> Result<(), Failure> {
        self.guards
            .iter()
            .try_for_each(|guard| guard(&invocation.request))
    }

    async fn run(&self, invocation: &Arc<Invocation>) -> Result<Payload, Failure> {
        self.check_guards(invocation)?;
        if self.durable {
            // Boxed, so that a plain action's task is not as large as a durable one's.
            return Box::pin(durable::run_once(invocation, &self.handler)).await;
        }
        let payload = invocation.call_handler(&self.handler).await?;
        invocation.finish().await?;
        Ok(payload)
    }
}
