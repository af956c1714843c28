//! Runs the handlers of events. A handler's writes commit with the follow's position, or not at all.
//!
//! Events share a commit while their handlers need nothing but the transaction. So no handler waits
//! for anything else with the write lock of an earlier one held, or reads the store without its writes.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use amorphos_core::{Address, Failure, Request, Sender};
use amorphos_store::Transaction;
use async_trait::async_trait;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout};
use tracing::Instrument;

use super::batch::LONGEST_BATCH;
use super::invocation::Effects;
use super::{Context, Invocation};
use crate::base::telemetry;
use crate::delivery::CURRENT;
use crate::delivery::feeds::{Batch, Event, EventHandlers, FeedAddress};
use crate::handle::{Host, WeakHost};

type Run = dyn Fn(Context, Event) -> BoxFuture<'static, Result<(), Failure>> + Send + Sync;

pub(crate) struct EventHandler {
    /// Its protocol and feed, or none if it takes what no other does.
    pub(super) of: Option<(String, String)>,
    run: Box<Run>,
    /// It has read the store apart from its transaction, so each event needs a commit of its own.
    reads_store: AtomicBool,
}

impl EventHandler {
    pub(super) fn new<T: DeserializeOwned + 'static, F>(
        of: Option<(String, String)>,
        handler: impl Fn(Context, Event<T>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        let run = move |cx, event: Event| {
            let running = event.parse().map(|event| handler(cx, event));
            async move { running?.await }.boxed()
        };
        Self {
            of,
            run: Box::new(run),
            reads_store: AtomicBool::new(false),
        }
    }

    /// Whatever the handler does, this ends with an outcome.
    async fn call(&self, invocation: &Arc<Invocation>, event: Event) -> Result<(), Failure> {
        let (feed, limit) = (event.feed.clone(), invocation.host.limits().handler_timeout);
        let span = tracing::info_span!("event", %feed, topic = ?event.topic, number = event.number);
        if let Some(parent) = event.traceparent {
            telemetry::set_parent(&span, parent);
        }
        let cx = Context::new(invocation.clone(), Arc::new(()));
        let run = CURRENT.scope(invocation.clone(), async { (self.run)(cx, event).await });
        match timeout(limit, AssertUnwindSafe(run).catch_unwind().instrument(span)).await {
            Ok(Ok(outcome)) => outcome,
            Ok(Err(_)) => {
                tracing::error!("the handler of the events of {feed} panicked");
                Err(Failure::internal())
            }
            Err(_) => Err(Failure::unavailable(format!(
                "the handler ran past the limit handler-timeout of {limit:?}"
            ))),
        }
    }

    /// Handles up to `most` events and commits them. If one fails, and has undone the writes of
    /// those before it, gives how many those were.
    async fn handle(
        &self,
        host: &Host,
        batch: &mut Batch<'_>,
        most: usize,
    ) -> Result<Option<usize>, Failure> {
        let (started, mut count) = (Instant::now(), 0);
        let mut shared: Option<Transaction> = None;
        loop {
            let event = batch.event(count);
            let invocation = Invocation::new(host.clone(), request(host, &event));
            *invocation.effects.lock() = Some(Effects {
                follow: Some(batch.follow()),
                ..Effects::default()
            });
            invocation.lend(shared.take()).await;
            // Unconstrained, so that it is pending only if it really waits.
            let mut run = pin!(self.call(&invocation, event));
            let first = futures_util::poll!(tokio::task::coop::unconstrained(&mut run));
            let waits = first.is_pending() && !invocation.has_asked_for_transaction();
            if waits && count > 0 && !invocation.has_read_store() {
                let earlier = invocation.take_transaction().await?;
                if let Some(fewer) = commit(batch, earlier, std::mem::take(&mut count)).await? {
                    invocation.abandon();
                    return Ok(Some(fewer));
                }
            }
            let is_spoilt = |count| count > 0 && invocation.has_read_store();
            let outcome = match first {
                Poll::Ready(outcome) => outcome,
                Poll::Pending if is_spoilt(count) => Ok(()),
                Poll::Pending => run.await,
            };
            self.reads_store
                .fetch_or(invocation.has_read_store(), Relaxed);
            if outcome.is_err() && count > 0 && !invocation.has_asked_for_transaction() {
                let earlier = invocation.take_transaction().await?;
                if let Some(fewer) = commit(batch, earlier, std::mem::take(&mut count)).await? {
                    invocation.abandon();
                    return Ok(Some(fewer));
                }
            }
            let ends = matches!(
                *invocation.effects.lock(),
                Some(Effects { follow: None, .. })
            );
            let staged = match outcome {
                Ok(()) if is_spoilt(count) => Err(Failure::internal()),
                Ok(()) => invocation.stage().await,
                Err(failure) => Err(failure),
            };
            let mut transaction = match staged {
                Ok(transaction) => transaction,
                Err(failure) => {
                    invocation.abandon();
                    return if count > 0 {
                        Ok(Some(count))
                    } else {
                        Err(failure)
                    };
                }
            };
            count += 1;
            let is_over = count == most || started.elapsed() >= LONGEST_BATCH;
            if ends {
                host.feeds()
                    .followers
                    .mark_changed(&mut transaction, batch.follow())
                    .await?;
            }
            batch.ends_follow = ends;
            if ends || waits || is_over || self.reads_store.load(Relaxed) {
                return commit(batch, transaction, count).await;
            }
            shared = Some(transaction);
        }
    }
}

/// If several events fail to commit together, gives how many to try instead, so that the blame
/// comes to rest on one.
async fn commit(
    batch: &mut Batch<'_>,
    transaction: Transaction,
    count: usize,
) -> Result<Option<usize>, Failure> {
    match batch.commit(transaction, count).await {
        Err(_) if count > 1 && !batch.is_stale => Ok(Some(count / 2)),
        outcome => outcome.map(|()| None),
    }
}

/// An event as its handler's context shows it: a request from the feed.
fn request(host: &Host, event: &Event) -> Request {
    let (protocol, feed) = (event.feed.protocol(), event.feed.feed());
    Request::new(
        Sender::new(event.feed.host().clone(), protocol, feed),
        &format!("{}-{}", event.number, event.tag),
        Address::new(host.name().clone(), protocol, feed, "event"),
        event.payload.clone().unwrap_or_default(),
    )
}

/// The handlers of a running host.
pub(crate) struct Events {
    pub(crate) host: WeakHost,
    pub(crate) handlers: Vec<EventHandler>,
}

impl Events {
    fn find(&self, feed: &FeedAddress) -> Option<&EventHandler> {
        let of = |wanted| {
            self.handlers.iter().find(|handler| {
                let of = handler.of.as_ref();
                of.map(|(protocol, feed)| (protocol.as_str(), feed.as_str())) == wanted
            })
        };
        of(Some((feed.protocol(), feed.feed()))).or_else(|| of(None))
    }
}

#[async_trait]
impl EventHandlers for Events {
    fn takes(&self, feed: &FeedAddress) -> bool {
        self.find(feed).is_some()
    }

    async fn handle(&self, batch: &mut Batch<'_>) -> Result<(), Failure> {
        let host = self.host.upgrade().ok_or_else(Failure::internal)?;
        let handler = self.find(batch.feed).ok_or_else(|| {
            Failure::unavailable("this program has no handler for the feed's events")
        })?;
        let mut most = batch.len();
        while let Some(undone) = handler.handle(&host, batch, most).await? {
            most = undone;
        }
        Ok(())
    }
}
